"""Samples from Python: arrays, tensors, pictures, and torch's or tonic's data sets."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image

from hardware_models.errors import TsslError
from hardware_models.limits import check_limit
from tssl_deploy.data import events, pictures
from tssl_deploy.data.arrays import Singles, as_split
from tssl_deploy.data.events import Events
from tssl_deploy.data.frames import Recordings, binned_split
from tssl_deploy.data.labels import with_class_names
from tssl_deploy.data.named_arrays import LABEL_WORDS, holds_samples, is_single_sample, read_named
from tssl_deploy.data.own_data import is_recording
from tssl_deploy.data.parts import PART_WORDS, NoValidationPartError, choose_part, split_key
from tssl_deploy.data.reading import MAX_LOADED_BYTES
from tssl_deploy.data.split import Request, Split, require_samples
from tssl_deploy.data.targets import labelled, one_for_each
from tssl_deploy.data.tonic_sets import sensor_of

NAME = "The data"
ACCEPTED = (
    "an array, a tensor, a pair (samples, labels), a list of samples, a Dataset, a DataLoader, "
    "a dictionary of these, or a path"
)


def read_object(data: Any, request: Request) -> Split:
    """A dictionary may hold parts. Anything else is taken for the part that is asked for."""
    if isinstance(data, Mapping):
        return _read_mapping(data, request)
    if request.part == "validation":
        raise NoValidationPartError(NAME)
    return _read(data, request, NAME)


def as_array(value: Any, name: str) -> np.ndarray:
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor):
        tensor = value.detach().cpu().to_dense()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    try:
        if isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
            return np.array([as_array(item, name) for item in value])
        return np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TsslError(f"{name} cannot be made an array: {error}") from error


def _as_labels(value: Any, name: str) -> np.ndarray:
    if isinstance(value, list | tuple) and value and np.ndim(value[0]):  # they may differ in length
        return one_for_each([as_array(each, name) for each in value])
    return as_array(value, name)


def _read_mapping(data: Mapping[Any, Any], request: Request) -> Split:
    keys = [key for key in data if isinstance(key, str)]
    if parts := {str(PART_WORDS[key]): data[key] for key in keys if key in PART_WORDS}:
        chosen = choose_part(parts, request.part, NAME)
        return _read(parts[chosen], request, f"The {chosen} data")
    if events.names_events(keys) and not ("x" in keys and np.ndim(data["x"]) > 1):
        recording = events.from_fields({key: as_array(data[key], NAME) for key in keys}, NAME)
        return binned_split(Recordings.of(recording, NAME), request)
    if not holds_samples(keys):
        raise TsslError(
            f"{NAME} is a dictionary of {list(data)[:12]}. Name its entries train, validation and "
            "test, or x and y, or x_train, y_train and so on."
        )
    return read_named(_Arrays(data), request, "the dictionary", _read)


def _read(data: Any, request: Request, name: str) -> Split:
    torch = sys.modules.get("torch")
    if isinstance(data, Split):
        return data
    if isinstance(data, Image.Image):
        return pictures.read_pictures([data], request)
    if _is_pair(data):
        labels = np.atleast_1d(_as_labels(data[1], name))
        request = replace(request, batched=not is_single_sample(data[0], labels))
        split = _read(data[0], request, name)
        return labelled(split, labels, "the second of the pair")
    if hasattr(data, "__array__") or _is_nested_numbers(data):
        return _read_array(as_array(data, name), request, name)
    if torch and isinstance(data, torch.utils.data.DataLoader):
        items = _in_memory(data if data.batch_sampler is None else _unbatched(data), name)
        return _read_items(items, request, name, data.dataset)
    if isinstance(data, Iterator) or (torch and isinstance(data, torch.utils.data.IterableDataset)):
        return _read_items(_in_memory(data, name), request, name, data)
    is_sequence = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if not is_sequence or isinstance(data, str | bytes | Mapping | type):
        raise TsslError(f"{name} is of the type {type(data).__name__}. Give {ACCEPTED}.")
    return _read_items(data, request, name, data)


def _read_array(array: np.ndarray, request: Request, name: str) -> Split:
    if array.dtype.hasobject and array.ndim == 1:  # series of different lengths
        return _read_items(list(array), request, name, array)
    require_samples(np.atleast_1d(array))
    if is_recording(array, request):
        return binned_split(Recordings.of(events.from_array(array, name), name), request)
    return as_split(array, request, name)


def _read_items(items: Any, request: Request, name: str, dataset: Any) -> Split:
    """Each item is a sample, or a sample and its label."""
    count = len(require_samples(items))
    first, first_label = _sample_and_label(items[0], name)
    labels: list[Any] = [None] * count

    def sample(row: int) -> Any:
        """Also notes the label, so each row must be fetched before ``labels`` is used."""
        value, labels[row] = _sample_and_label(items[int(row)], name)
        return value

    if isinstance(first, Image.Image):
        split = pictures.read_pictures(_Fetched(sample, count), request)
        if first_label is not None:
            for row in range(count):
                sample(row)
    elif is_recording(first, request):
        split = _binned(sample, count, request, name, dataset)
    else:
        shapes = [sample(row).shape for row in range(count)]
        split = as_split(Singles(_Fetched(sample, count), shapes), request, name)
    if first_label is None:
        return split
    split = labelled(split, one_for_each(labels), f"{name}'s labels")
    dataset = _innermost(dataset)
    if getattr(dataset, "target_transform", None) is not None:
        return split
    return with_class_names(split, _class_names(getattr(dataset, "classes", ())))


def _innermost(dataset: Any) -> Any:
    """The data set inside any Subset, or inside one of tonic's caches."""
    while hasattr(dataset, "dataset"):
        dataset = dataset.dataset
    return dataset


def _binned(sample: Any, count: int, request: Request, name: str, dataset: Any) -> Split:
    dataset = _innermost(dataset)
    # A transform may have cropped or shrunk the frames, and then the events show their size.
    sensor = None if getattr(dataset, "transform", None) else sensor_of(dataset)

    def fetch(row: int) -> tuple[str, Events, None]:
        place = f"{name}, recording {row}"
        return place, replace(events.from_array(sample(row), place), sensor=sensor), None

    return binned_split(Recordings(name, count, fetch), request)


def _class_names(classes: Any) -> np.ndarray:
    if isinstance(classes, Mapping):  # names with their numbers
        classes = sorted(classes, key=classes.__getitem__)
    return np.array(classes if isinstance(classes, list | tuple | np.ndarray) else ())


def _sample_and_label(item: Any, name: str) -> tuple[Any, Any]:
    is_pair = isinstance(item, tuple | list) and len(item) >= 2
    if is_pair and (isinstance(item, tuple) or np.ndim(item[0]) > np.ndim(item[1])):
        sample, label = item[0], as_array(item[1], name)
    else:
        sample, label = item, None
    if isinstance(sample, Image.Image):
        return sample, label
    array = as_array(sample, name)
    if not array.ndim or (array.dtype.kind not in "buif" and not array.dtype.names):
        raise TsslError(
            f"{name} has an item of the type {type(sample).__name__}. Each must be an array, a "
            "tensor or a picture, alone or in a pair (sample, label)."
        )
    return array, label


def _is_pair(data: Any) -> bool:
    """A tuple of two, or a list of two such as a DataLoader yields."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        return False
    if isinstance(data, tuple):
        return not isinstance(data[0], int | float | tuple)
    if not all(hasattr(x, "ndim") for x in data):
        return False
    samples, labels = data
    if samples.ndim < 3 or labels.ndim < 2:
        return bool(labels.ndim == 1 and samples.ndim > 1)
    is_by_step = samples.shape[:2] == labels.shape[:2] and samples.shape != labels.shape
    return bool(is_by_step or (labels.ndim == 2 and len(labels) == len(samples)))


def _is_nested_numbers(data: Any) -> bool:
    """Lists of lists of numbers, all of one length at each depth."""
    if not isinstance(data, list | tuple) or not data:
        return False
    if all(isinstance(item, int | float | np.number) for item in data):
        return True
    is_even = all(isinstance(item, list | tuple) and len(item) == len(data[0]) for item in data)
    return is_even and all(map(_is_nested_numbers, (data[0], data[-1])))


def _unbatched(loader: Iterable[Any]) -> Iterator[Any]:
    for batch in loader:
        if not isinstance(batch, tuple | list):
            batch = (batch,)
        if not hasattr(batch[0], "__getitem__") or isinstance(batch[0], Mapping):
            raise TsslError(
                f"The DataLoader yields {type(batch[0]).__name__}s. "
                "Let it yield samples, or pairs (samples, labels)."
            )
        if len(batch) > 1 and len(batch[0]) != len(batch[1]):
            raise TsslError(
                f"The DataLoader yields {len(batch[0])} samples with {len(batch[1])} labels. "
                "Put the batch first, as with batch_first=True."
            )
        if len(batch) > 1:
            yield from zip(batch[0], batch[1], strict=True)
        else:
            yield from batch[0]


def _in_memory(items: Iterable[Any], name: str) -> list[Any]:
    """The items of a source that has no random access, read once and kept."""
    kept, n_bytes = [], 0
    for item in items:
        sample, label = _sample_and_label(item, name)
        n_bytes += getattr(sample, "nbytes", 0)
        remedy = "Give a Dataset that has a length, whose samples are fetched as they are needed."
        check_limit(f"{name}: its size in bytes", n_bytes, MAX_LOADED_BYTES, remedy)
        kept.append(sample if label is None else (sample, label))
    return kept


@dataclass(frozen=True)
class _Fetched(Sequence[Any]):
    fetch: Any
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, row: Any) -> Any:
        return self.fetch(row)


@dataclass(frozen=True, eq=False)
class _Arrays(Mapping[str, Any]):
    """A dictionary whose tensors read as arrays."""

    entries: Mapping[str, Any]

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, key: str) -> Any:
        value = self.entries[key]
        if split_key(key)[0] in LABEL_WORDS:
            return _as_labels(value, f"'{key}'")
        return as_array(value, f"'{key}'") if hasattr(value, "__array__") else value
