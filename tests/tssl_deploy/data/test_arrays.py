import numpy as np
import pytest

from exporters.interface import Encoder
from hardware_models.errors import TsslError
from tests.support.data_files import load
from tssl_deploy.data import array_files, read_input

RNG = np.random.default_rng(0)
COLOUR = RNG.integers(256, size=(6, 3, 8, 7), dtype=np.uint8)
GREY = COLOUR[:, :1]
RASTERS = (RNG.random((6, 5, 2, 8, 7)) < 0.3).astype(np.uint8)
LABELS = np.array([0, 1, 2, 2, 1, 0])


@pytest.fixture
def as_input(tmp_path):
    def read(array, *arguments, **options):
        np.save(tmp_path / "input.npy", array)
        return read_input(tmp_path / "input.npy", *arguments, **options)

    return read


@pytest.fixture
def npz(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "own.npz", **arrays)
        return tmp_path / "own.npz"

    return save


@pytest.mark.parametrize(
    ("stored", "meant"),
    [
        (COLOUR, COLOUR),
        (COLOUR[0], COLOUR[:1]),
        (COLOUR.transpose(0, 2, 3, 1), COLOUR),
        (COLOUR[0].transpose(1, 2, 0), COLOUR[:1]),
        (np.asfortranarray(COLOUR), COLOUR),
        (COLOUR.reshape(6, -1), COLOUR),
        (COLOUR / 255, COLOUR),
        (COLOUR.astype(">f4"), COLOUR),
        (COLOUR.astype(np.int64), COLOUR),
        (COLOUR > 99, (COLOUR > 99).astype(np.uint8) * 255),
        (GREY[:, 0], GREY),
        (GREY[0, 0], GREY[:1]),
        (GREY[:1, 0], GREY[:1]),
        (GREY[:, 0, :, :, None], GREY),
    ],
)
@pytest.mark.parametrize("flat", [False, True])
def test_images_reach_the_network_alike_however_they_are_stored(as_input, stored, meant, flat):
    shape = (meant[0].size,) if flat else meant.shape[1:]
    encoder = Encoder("image", shape)
    inputs = encoder.encode(as_input(stored, "image", shape, 5).read(), 5)
    np.testing.assert_allclose(inputs, encoder.encode(meant, 5), rtol=1e-6)


@pytest.mark.parametrize(
    ("stored", "shape", "meant"),
    [
        (RASTERS.astype(bool), (2, 8, 7), RASTERS),
        (RASTERS[0], (2, 8, 7), RASTERS[:1]),
        (RASTERS.transpose(0, 1, 3, 4, 2), (2, 8, 7), RASTERS),
        (RASTERS.reshape(6, 5, 112), (2, 8, 7), RASTERS),
        (RASTERS.reshape(6, 5, 2, 56), (2, 1, 56), RASTERS.reshape(6, 5, 2, 1, 56)),
        (np.arange(5.0) - 1.5, (1,), np.arange(5.0).reshape(1, 5, 1) - 1.5),
        (np.arange(5)[:, None] * 300, (1,), np.arange(5).reshape(1, 5, 1) * 300),
    ],
)
@pytest.mark.parametrize("n_steps", [5, None])
def test_rasters(as_input, stored, shape, meant, n_steps):
    assert np.array_equal(as_input(stored, "raster", shape, n_steps).read(), meant)


def test_rasters_are_cut_or_padded_with_a_warning(as_input, caplog):
    assert np.array_equal(as_input(RASTERS, None, (2, 8, 7), 3).read(), RASTERS[:, :3])
    padded = as_input(RASTERS, None, (2, 8, 7), 9).read()
    assert np.array_equal(padded, np.concatenate([RASTERS, 0 * RASTERS[:, :4]], axis=1))
    assert "cut to 3" in caplog.text and "padded with silence to 9" in caplog.text


@pytest.mark.parametrize(
    ("stored", "kind", "shape", "reason"),
    [
        (RASTERS[0], None, (2, 8, 7), r"ambiguous: 5 image\(s\) or 1 raster\(s\) of 5 steps"),
        (RASTERS.swapaxes(0, 1), "raster", (2, 8, 7), "steps first"),
        (COLOUR.swapaxes(2, 3), "image", (3, 8, 7), r"takes \(samples, 3, 8, 7\)"),
        (COLOUR / 99 - 1, "image", (3, 8, 7), "Do not normalize"),
        (COLOUR * np.nan, "image", (3, 8, 7), "NaN"),
        (COLOUR[:0], "image", (3, 8, 7), "no samples"),
        (COLOUR * 1j, "image", (3, 8, 7), "complex"),
        (np.array([{}]), "image", (1,), "pickled"),
    ],
)
def test_unclear_input_is_refused(as_input, stored, kind, shape, reason):
    with pytest.raises(TsslError, match=reason):
        as_input(stored, kind, shape, 5)


@pytest.mark.parametrize("features", [np.linspace(-2, 2, 9)[None], np.arange(9)[None]])
def test_features_that_are_no_pixels_pass_unchanged(as_input, features):
    assert np.array_equal(as_input(features, "image", (9,), 5, pixels=False).read(), features)


@pytest.mark.parametrize("names", ["x_{} y_{}", "X_{} Y_{}", "{}_images {}_labels"])
@pytest.mark.parametrize("labels", [LABELS, LABELS[:, None] * 1.0, np.eye(3)[LABELS]])
def test_npz_parts_and_labels(npz, caplog, names, labels):
    arrays = {}
    for part, rows in (("train", slice(4)), ("test", slice(4, 6))):
        keys = names.format(part, part).split()
        arrays |= dict(zip(keys, (COLOUR[rows], labels[rows]), strict=True))
    train, test = (load("npz", npz(**arrays), part) for part in ("train", "test"))
    assert np.array_equal(np.concatenate([train.read(), test.read()]), COLOUR)
    assert [*train.labels, *test.labels] == LABELS.tolist()
    assert not caplog.records


@pytest.mark.parametrize(
    ("arrays", "kind", "shape"),
    [
        ({"x": GREY[:, 0]}, "image", (6, 1, 8, 7)),
        ({"x": COLOUR.transpose(0, 2, 3, 1)}, "image", (6, 3, 8, 7)),
        ({"x": COLOUR.reshape(6, -1)}, "image", (6, 168)),
        ({"x": RASTERS}, "raster", (6, 5, 2, 8, 7)),
        ({"x": RASTERS[:, :, 0]}, "raster", (6, 5, 1, 8, 7)),
        ({"x": RASTERS[:, :, 0, 0]}, "raster", (6, 5, 7)),
        ({"spikes": RASTERS[:, 0, 0]}, "raster", (6, 5, 7)),
        ({"images": RASTERS[:, 0, 0]}, "image", (6, 1, 8, 7)),
    ],
)
def test_npz_with_no_network_to_go_by(npz, caplog, arrays, kind, shape):
    split = load("npz", npz(**arrays), "train", n_steps=5)
    assert (split.kind, split.read().shape, split.labels) == (kind, shape, None)
    assert "not held out" in caplog.text


@pytest.mark.parametrize(
    ("arrays", "reason"),
    [
        ({"x": RASTERS[:, 0, 0]}, "steps or rows"),
        ({"x": COLOUR[..., :3]}, "first or last"),
        ({"pictures": COLOUR}, r"holds \['pictures'\]"),
        ({"x": COLOUR, "images": COLOUR}, "Cannot tell"),
        ({"x": COLOUR, "y": LABELS[:4]}, "6 samples, but 'y' in .* 4 labels"),
        ({"x": COLOUR, "y": np.ones((6, 5))}, "one class for each sample"),
        ({"x": COLOUR.astype(str), "y": LABELS}, "Save integers or floats"),
        ({"spikes": np.zeros((1, 100_001, 1), bool)}, "limit of 100,000"),
    ],
)
def test_unclear_npz_is_refused(npz, arrays, reason):
    with pytest.raises(TsslError, match=reason):
        load("npz", npz(**arrays))


def test_an_npz_stands_in_for_a_named_set(npz):
    images = RNG.integers(256, size=(6, 28, 28))
    assert load("MNIST", npz(x=images, y=LABELS)).sample_shape == (1, 28, 28)
    with pytest.raises(TsslError, match=r"takes \(samples, 1, 28, 28\)"):
        load("MNIST", npz(x=COLOUR, y=LABELS))


def test_a_large_uncompressed_npz_is_mapped(npz, monkeypatch):
    monkeypatch.setattr(array_files, "MAP_FROM_BYTES", 100)
    monkeypatch.setattr("tssl_deploy.data.reading.MAX_LOADED_BYTES", 100)
    split = load("npz", npz(y=LABELS, spikes=RASTERS))
    assert np.array_equal(split.subset(np.array([4, 1])).read(), RASTERS[[4, 1]])


@pytest.mark.parametrize("suffix", [".npz", ".NPZ"])
def test_each_part_may_have_its_own_npz(tmp_path, npz, caplog, suffix):
    counts = {"train": 6, "validation": 4, "test": 3}
    for part, count in counts.items():
        npz(x=COLOUR[:count], y=LABELS[:count]).rename(tmp_path / f"{part}{suffix}")
    assert {part: len(load("npz", tmp_path, part)) for part in counts} == counts
    assert "not held out" not in caplog.text
