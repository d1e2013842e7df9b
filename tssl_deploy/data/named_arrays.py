"""Samples and labels among arrays that go by name, as in an .npz file or a dictionary."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from exporters.axes import Kind
from hardware_models.errors import TsslError
from tssl_deploy.data.arrays import as_split, cut_to_lengths
from tssl_deploy.data.labels import with_class_names
from tssl_deploy.data.parts import choose_part, split_key
from tssl_deploy.data.split import Request, Split
from tssl_deploy.data.targets import labelled

_SAMPLE_WORDS: dict[str, Kind | None] = {
    **dict.fromkeys(("images", "image"), "image"),
    **dict.fromkeys(("spikes", "rasters", "raster", "frames", "series", "sequences"), "raster"),
    **dict.fromkeys(("x", "data", "inputs", "input", "samples", "features", "arr0")),
}
LABEL_WORDS = ("y", "labels", "label", "targets", "target", "arr1")
_LENGTH_WORDS = ("lengths", "length", "len", "lens")
_CLASS_WORDS = ("classes", "classnames", "labelnames", "targetnames")

SampleReader = Callable[[Any, Request, str], Split]


def holds_samples(keys: Iterable[str]) -> bool:
    return any(split_key(key)[0] in _SAMPLE_WORDS for key in keys)


def is_single_sample(samples: Any, labels: np.ndarray) -> bool:
    """Whether one label comes with a sample that has no axis for the batch."""
    return labels.size == 1 and getattr(samples, "shape", (1,))[:1] != (1,)


def read_named(
    arrays: Mapping[str, Any], request: Request, home: str, read_samples: SampleReader = as_split
) -> Split:
    """``home`` says where the arrays are, for messages."""
    keys = {key: split_key(key) for key in arrays if isinstance(key, str)}
    present = {part for word, part in keys.values() if word in _SAMPLE_WORDS}
    chosen = choose_part(present, request.part, home) if present else None

    def named(words: Iterable[str]) -> list[str]:
        return [key for key, (word, part) in keys.items() if part == chosen and word in words]

    samples_keys, labels_keys = named(_SAMPLE_WORDS), named(LABEL_WORDS)
    if len(samples_keys) != 1 or len(labels_keys) > 1:
        raise TsslError(
            f"Cannot tell which arrays of {home} are the samples and the labels: it holds "
            f"{list(arrays)[:12]}. Name them x_train, y_train, x_test and y_test, or x and y."
        )
    (key,) = samples_keys
    samples, name = arrays[key], f"'{key}' in {home}"
    request = request.expecting(_SAMPLE_WORDS[keys[key][0]])
    labels = np.asarray(arrays[labels_keys[0]]) if labels_keys else None
    if labels is not None:
        request = replace(request, batched=not is_single_sample(samples, labels))
    if lengths_keys := named(_LENGTH_WORDS):
        padded = cut_to_lengths(np.asarray(samples), np.asarray(arrays[lengths_keys[0]]), name)
        split = as_split(padded, request.expecting("raster"), name)
    else:
        split = read_samples(samples, request, name)
    if labels is None:
        return split
    others = [k for k, (word, part) in keys.items() if word in LABEL_WORDS and part != chosen]
    others_labels = (np.asarray(arrays[other]) for other in others)
    split = labelled(split, labels, f"'{labels_keys[0]}' in {home}", others_labels)
    names = [k for k, (word, _) in keys.items() if word in _CLASS_WORDS]
    return with_class_names(split, np.asarray(arrays[names[0]])) if names else split
