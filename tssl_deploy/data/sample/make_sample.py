"""Rebuilds fashion_mnist.npz: python -m tssl_deploy.data.sample.make_sample [FOLDER]"""

import sys
from pathlib import Path

import numpy as np

from tssl_deploy.data import DataSource, load_split
from tssl_deploy.data.loading import SAMPLE_FILE
from tssl_deploy.data.split import Part

COUNTS: dict[Part, int] = {"train": 7_000, "test": 1_000}

if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else None
    arrays = {}
    for part, count in COUNTS.items():
        split = load_split(DataSource("FashionMNIST"), part, folder, None).subset(slice(count))
        arrays[f"images_{part}"] = split.read()
        arrays[f"labels_{part}"] = np.asarray(split.labels, np.uint8)
    np.savez_compressed(SAMPLE_FILE, allow_pickle=False, **arrays)
