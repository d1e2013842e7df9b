"""Each of tonic's sets loads, or says why not. No test reaches a server."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tonic

from hardware_models.errors import TsslError
from tests.support.data_files import idx_bytes, isolate, load, nmnist_bytes, write, write_events
from tssl_deploy.data import catalog, event_folders, tonic_sets


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    isolate(tmp_path, monkeypatch)
    # The published sets have up to 100,800 files, and tonic counts them.
    has_any = tonic.Dataset._folder_contains_at_least_n_files_of_type
    monkeypatch.setattr(
        tonic.Dataset, has_any.__name__, lambda self, _, suffix: has_any(self, 1, suffix)
    )


@pytest.fixture
def downloads(monkeypatch):
    """Tonic's downloader is replaced by one that notes the address and runs the next action."""
    urls, actions = [], []

    def fetch(url, folder, **_):
        urls.append(url)
        actions.pop(0)(Path(folder))

    monkeypatch.setattr(tonic.dataset, "download_and_extract_archive", fetch)
    monkeypatch.setenv("TSSL_OFFLINE", "0")
    return urls, actions


def gesture(home):
    write_events(home / "ibmGestureTest/user24_led/3.npy", [[5, 6, 1, 0.0], [5, 6, 1, 2]], float)


def spike_file(home):
    with h5py.File(home / f"{home.name.lower()}_test.h5", "w") as file:
        file["spikes/times"], file["spikes/units"], file["labels"] = [[0.5]], [[7]], [3]


def digits(home):
    with h5py.File(home / "n-tidigits.hdf5", "w") as file:
        file["test_labels"] = [b"man-a-3"]
        file["test_addresses/man-a-3"], file["test_timestamps/man-a-3"] = [7], [0.5]


def letters(home):
    (home / "d").mkdir()
    scipy.io.savemat(home / "d/d_1.mat", {key: [[1], [1]] for key in ("ts", "x", "y", "pol")})


def sequential_mnist(home):
    write(home / "t10k-images-idx3-ubyte", idx_bytes(np.eye(28, dtype=np.uint8)[None] * 255))
    write(home / "t10k-labels-idx1-ubyte", idx_bytes(np.array([3], np.uint8)))


def cifar(home):
    import faery

    events = np.array([(10**9, 5, 6, True)], faery.EVENTS_DTYPE)
    (home / "cat").mkdir()
    faery.events_stream_from_array(events, (128, 128)).to_file(home / "cat/0.aedat4")


def lips(home):
    write_events(home / "DVS-Lip/test/allowed/0.npy", [(5, 6, True, 0)])


UNPACKED = {
    "ASLDVS": letters,
    "CIFAR10DVS": cifar,
    "DVSGesture": gesture,
    "DVSLip": lips,
    "NCALTECH101": lambda x: write(x / "Caltech101/ant/1.bin", nmnist_bytes([(5, 6, 1, 0)])),
    "NTIDIGITS18": digits,
    "POKERDVS": lambda x: write_events(x / "pips_test/sp/0.npy", [[0, 5, 6, 1]], int),
    "SHD": spike_file,
    "SMNIST": sequential_mnist,
    "SSC": spike_file,
}


@pytest.mark.parametrize("name", catalog.TONIC_CLASSES)
def test_each_listed_set_loads_without_its_archive(tmp_path, name):
    home = tmp_path / ("smnist" if name == "SMNIST" else name)
    home.mkdir()
    UNPACKED[name](home)
    split = load(name, tmp_path, n_steps=3)
    assert split.read().any() and split.labels.tolist() == [0 if name == "NCALTECH101" else 3]
    assert catalog.describe(name).sample_shape in (None, split.sample_shape)


@pytest.mark.parametrize(
    ("name", "reason"),
    [("DVSLip", "Download DVS-Lip.zip from .* into"), ("POKERDVS", "offline.*pips_train/")],
)
def test_sets_that_cannot_be_downloaded_say_so(name, reason):
    with pytest.raises(TsslError, match=reason):
        load(name, None)


def test_an_archive_that_was_fetched_by_hand_is_unpacked(tmp_path):
    lips(tmp_path / "packed")
    shutil.make_archive(tmp_path / "DVSLip/DVS-Lip", "zip", tmp_path / "packed")
    assert load("DVSLip", tmp_path, n_steps=1).labels.tolist() == [3]


def test_a_set_that_an_older_tonic_lacks(monkeypatch):
    monkeypatch.setattr(tonic.datasets, "__all__", ["SHD"])
    with pytest.raises(TsslError, match=r"lacks NTIDIGITS18.*upgrade tonic"):
        load("NTIDIGITS18", None)


def test_the_checksum_that_tonic_leaves_out_is_compared(tmp_path, monkeypatch):
    def fetch(dataset):
        write(Path(dataset.file_path), b"<html>")

    monkeypatch.setattr(tonic.datasets.NTIDIGITS18, "download", fetch)
    monkeypatch.setenv("TSSL_OFFLINE", "0")
    with pytest.raises(TsslError, match="wrong checksum"):
        load("NTIDIGITS18", tmp_path)
    assert not list(tmp_path.rglob("*.hdf5"))


def test_figshare_is_asked_where_it_serves_scripts(tmp_path, downloads):
    """https://github.com/neuromorphs/tonic/pull/334"""
    urls, actions = downloads
    actions.append(gesture)
    assert len(load("DVSGesture", tmp_path, n_steps=3)) == 1
    assert urls == ["https://ndownloader.figshare.com/files/38020584"]


def unpack_nmnist(home, digits):
    for digit in digits:
        write(home / f"Train/{digit}/{digit}.bin", nmnist_bytes([(9, 9, 1, 0)]))
        time.sleep(0.01)


def test_an_interrupted_download_is_never_trained_on(tmp_path, downloads):
    def interrupted(home):
        unpack_nmnist(home, range(3))
        raise KeyboardInterrupt

    downloads[1].extend([interrupted, lambda home: unpack_nmnist(home, range(10))])
    with pytest.raises(KeyboardInterrupt):
        load("NMNIST", tmp_path, "train", 2)
    assert len(load("NMNIST", tmp_path, "train", 2)) == 10


def test_of_several_processes_one_downloads(tmp_path, downloads):
    urls, actions = downloads
    actions.append(lambda home: unpack_nmnist(home, range(10)))
    with ThreadPoolExecutor(3) as pool:
        sizes = list(pool.map(lambda _: len(load("NMNIST", tmp_path, "train", 2)), range(3)))
    assert (sizes, len(urls)) == ([10] * 3, 1)


def test_a_download_that_begins_during_the_search_is_not_read(tmp_path, monkeypatch):
    find = event_folders.find

    def find_as_another_process_begins(root, part):
        write(root / "NMNIST" / tonic_sets.UNFINISHED, b"")
        unpack_nmnist(root / "NMNIST", range(1))
        return find(root, part)

    monkeypatch.setattr(event_folders, "find", find_as_another_process_begins)
    with pytest.raises(TsslError, match="could not be downloaded"):
        load("NMNIST", tmp_path, "train", 2)


def test_an_unfinished_set_does_not_pass_for_the_users_own_recordings(tmp_path):
    home = tmp_path / "CIFAR10DVS"
    write(home / tonic_sets.UNFINISHED, b"")
    write_events(home / "airplane/0.npy", [(5, 6, 1, 0), (5, 6, 1, 2)])
    with pytest.raises(TsslError, match="could not be downloaded"):
        load("CIFAR10DVS", home, "train", 2)


def test_a_partly_unpacked_nmnist_gets_a_warning(tmp_path, caplog):
    unpack_nmnist(tmp_path / "NMNIST", range(3))
    load("NMNIST", tmp_path, "train", 2)
    assert "3 of N-MNIST's 60,000 recordings, and none of the classes 3, 4, 5" in caplog.text
