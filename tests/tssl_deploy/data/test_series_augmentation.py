import numpy as np
import pytest

from hardware_models.errors import TsslError
from tssl_deploy.data import Augmentation, Series, augment_series
from tssl_deploy.data.series_augmentation import splice

STEPS = np.arange(40)
LENGTHS = np.tile([40, 25, 9], 30)


def changed(series, **settings):
    return augment_series(series, Augmentation(**settings), np.random.default_rng(0))


def clocks(*shape):
    """Each value is its step's number from 1, and each label that from 0."""
    labels = np.where(LENGTHS[:, None] > STEPS, STEPS, -1)
    samples = np.ones((len(labels), 40, *shape), np.uint8)
    return Series((samples.T * (labels + 1).T.astype(np.uint8)).T, labels, LENGTHS)


@pytest.mark.parametrize("shape", [(3,), (2, 4, 5)])
@pytest.mark.parametrize(
    "settings",
    [{"time_shift": 5}, {"time_stretch": 0.3}, {"time_crop": 12, "time_shift": 2}],
    ids=str,
)
def test_labels_move_with_their_steps(shape, settings):
    before = clocks(*shape)
    samples, labels, lengths = changed(before, **settings)
    assert (samples.T == (labels + 1).T).all() and samples.dtype == np.uint8
    assert (labels != before.step_labels[:, : labels.shape[1]]).any(axis=1).mean() > 0.7
    assert (labels[np.arange(labels.shape[1]) >= lengths[:, None]] == -1).all()
    assert (before.samples == clocks(*shape).samples).all()


def test_shifts_reach_both_limits():
    labels = changed(clocks(1), time_shift=3).step_labels
    assert set(4 - labels[:, 4]) == set(range(-3, 4))


def test_a_crop_lies_anywhere_inside_its_series():
    _, labels, lengths = changed(clocks(1), time_crop=23)
    assert labels.shape == (90, 23) and lengths[:3].tolist() == [23, 23, 9]
    assert set(labels[1::3, 0]) == {0, 1, 2} and (np.diff(labels[1::3]) == 1).all()


def test_real_targets_that_move_in_are_nan():
    series = Series(np.ones((50, 8, 1)), np.ones((50, 8, 2), np.float32))
    samples, targets, _ = changed(series, time_shift=2)
    assert (np.isnan(targets) == (samples == 0)).all() and (samples == 0).any()


@pytest.mark.parametrize("value", [1, 3, -1, 0.5])
def test_events_are_dropped_at_the_stated_rate(value):
    samples = changed(Series(np.full((20, 50, 20), value)), drop_events=0.2).samples
    assert samples.mean() == pytest.approx(0.8 * value, rel=0.02)
    assert len(np.unique(samples)) == (4 if value == 3 else 2)


def test_events_are_added_where_it_is_silent():
    samples = changed(Series(np.tile(np.uint8([0, 2]), (100, 200, 1))), add_events=0.3).samples
    assert samples[..., 0].mean() == pytest.approx(0.3, abs=0.01)
    assert (samples[..., 1] == 2).all()


def test_a_channel_is_dropped_for_a_whole_sample():
    kept = changed(Series(np.ones((100, 5, 20, 2, 2))), drop_channels=0.25).samples.mean((1, 3, 4))
    assert set(kept.flat) == {0, 1} and kept.mean() == pytest.approx(0.75, abs=0.03)


def test_noise_leaves_padding_silent():
    samples = changed(Series(np.zeros((90, 40, 8), np.uint8), None, LENGTHS), noise=0.5).samples
    assert samples[::3].std() == pytest.approx(0.5, rel=0.03) and not samples[2::3, 9:].any()


def test_a_splice_takes_runs_of_the_neighbours_steps_with_their_labels():
    rows = np.arange(90)[:, None]
    labels = np.where(np.less(STEPS, LENGTHS[:, None]), rows * 100 + STEPS, -1)
    series, own_share = splice(
        Series(labels[..., None], labels, LENGTHS), 1, np.random.default_rng(0)
    )
    found = series.step_labels
    is_taken = found != labels
    assert (series.samples[..., 0] == found).all() and ((found < 0) == (labels < 0)).all()
    assert (found == np.roll(labels, 1, axis=0))[is_taken].all()
    np.testing.assert_allclose(own_share, 1 - is_taken.sum(axis=1) / LENGTHS)
    runs = is_taken[1::3, :25].reshape(30, 5, 5)
    assert (runs == runs[..., :1]).all() and 0.3 < runs.mean() < 0.7


@pytest.mark.parametrize("positions", [(), (2, 3)])
def test_orders_of_channels_combine_and_hold_for_a_whole_sample(positions):
    numbered = np.arange(4).reshape(4, *[1] * len(positions)) * np.ones((400, 5, 4, *positions))
    orders = [[1, 0, 2, 3], [2, 3, 0, 1]]
    samples = changed(Series(numbered), permute_channels=orders).samples.reshape(400, 5, 4, -1)
    assert (samples == samples[:, :1, :, :1]).all()
    found, counts = np.unique(samples[:, 0, :, 0], axis=0, return_counts=True)
    assert found.tolist() == [[0, 1, 2, 3], [1, 0, 2, 3], [2, 3, 0, 1], [2, 3, 1, 0]]
    assert counts == pytest.approx(100, abs=30)


@pytest.mark.parametrize("order", [[1, 0], [0, 1, 1], [1, 2, 3], [-1, 0, 1], []])
def test_an_order_must_name_each_channel_once(order):
    with pytest.raises(TsslError, match=r"have 3 channels\. List each of 0 to 2 once"):
        changed(Series(np.ones((2, 5, 3))), permute_channels=[order])
