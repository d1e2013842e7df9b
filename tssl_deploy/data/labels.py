"""Classes, by number or by name."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from exporters.interface import NO_CLASS
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_LAYER_NEURONS
from hardware_models.yaml_file import did_you_mean
from tssl_deploy.data.split import Split

logger = logging.getLogger(__name__)

MAX_LISTED = 12
_WHOLE = re.compile(r"[+-]?\d{1,15}(\.0*)?")


def numbered(
    labels: np.ndarray, name: str, others: Iterable[np.ndarray] = ()
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each label's class, and the classes' names, from numbers, words or one-hot rows.

    Whole numbers from 0 up are the classes themselves. Any other labels are names, and are
    numbered in their order, together with ``others`` from the data's other parts.
    """
    known = [_plain(each, name) for each in (labels, *others)]
    if any(each.dtype.kind == "U" for each in known):
        known = [each.astype(str) for each in known]
    names = np.unique(np.concatenate(known))
    if names.dtype.kind == "i" and ((names >= 0) & (names < MAX_LAYER_NEURONS)).all():
        return known[0], ()
    classes = tuple(map(str, names))
    _warn_of_twins(classes, name)
    return np.searchsorted(names, known[0]).astype(np.int64), classes


def with_numbers_as_names(split: Split) -> Split:
    """Labels such as 101 and 205 become the classes 0 and 1, and keep those as their names."""
    assert split.all_labels is not None
    labels, names = split.all_labels, used_classes(split.all_labels)
    numbers = np.where(labels == NO_CLASS, NO_CLASS, np.searchsorted(names, labels))
    return replace(split, all_labels=numbers, classes=tuple(map(str, names)))


def used_classes(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels[labels != NO_CLASS])


def relabelled(split: Split, classes: tuple[str, ...], n_outputs: int, name: str) -> Split:
    """The split with its labels numbered as a model numbers them. ``classes`` may be empty."""
    labels = split.all_labels
    if labels is None or split.task == "regression" or (classes and split.classes == classes):
        return replace(split, classes=classes)
    present = used_classes(labels[split.rows])
    if classes and (split.classes or all(map(_WHOLE.fullmatch, classes))):
        numbers = np.full(labels.max() + 2, NO_CLASS)  # NO_CLASS, which is -1, indexes the last
        for label in present:
            word = split.classes[label] if split.classes else str(label)
            numbers[label] = _number_of(word, classes, name)
        return replace(split, all_labels=numbers[labels], classes=classes)
    if split.classes and len(split.classes) != n_outputs:
        logger.warning(
            "%s has %d classes, and the model has %d and no names for them. They are taken in the "
            "order %s. If that is wrong, label them with the model's numbers.",
            name,
            len(split.classes),
            n_outputs,
            listed(split.classes),
        )
    elif len(present) and present[-1] >= n_outputs:
        logger.warning(
            "%s has the label %d, and the model's classes run from 0 to %d.",
            name,
            present[-1],
            n_outputs - 1,
        )
    return replace(split, classes=classes or split.classes)


def with_class_names(split: Split, names: np.ndarray) -> Split:
    """Names for labels that are numbers, if there is a different word for each."""
    is_numbered = not split.classes and split.task == "classification"
    if not is_numbered or split.all_labels is None or names.dtype.kind not in "SUO":
        return split
    words = tuple(map(_text, names.flat))
    names_each_class = len(set(words)) == len(words) and len(words) > split.all_labels.max()
    return replace(split, classes=words) if names_each_class else split


def is_one_hot(labels: np.ndarray) -> bool:
    is_table = labels.ndim == 2 and labels.shape[1] > 1 and labels.dtype.kind in "buif"
    return bool(is_table and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all())


def listed(words: Sequence[str]) -> str:
    more = f" and {len(words) - MAX_LISTED:,} more" if len(words) > MAX_LISTED else ""
    return ", ".join(words[:MAX_LISTED]) + more


def _number_of(word: str, classes: tuple[str, ...], name: str) -> int:
    if word in classes:
        return classes.index(word)
    alike = [number for number, known in enumerate(classes) if _letters(known) == _letters(word)]
    if len(alike) == 1 and not _WHOLE.fullmatch(word):
        return alike[0]
    raise TsslError(
        f"{name} has the class '{word}', which the model does not know."
        f"{did_you_mean(word, classes)} Rename or remove it. The classes are {listed(classes)}."
    )


def _letters(word: str) -> str:
    """What is left of a name where case, spaces and hyphens do not count. A sign does."""
    plain = unicodedata.normalize("NFKC", word).casefold()
    return re.sub(r"(?<=\w)[\s_/-]+(?=\w)|\.$", "", plain)


def _plain(labels: np.ndarray, name: str) -> np.ndarray:
    """A vector of int64 or of text."""
    if is_one_hot(labels):
        return labels.argmax(axis=1).astype(np.int64)
    if labels.ndim > 2 or labels.shape[1:] not in ((), (1,)) or labels.dtype.kind not in "buifSUO":
        raise TsslError(
            f"{name} ({labels.dtype}, shape {labels.shape}) does not hold one class for each "
            "sample. Give a number or a word for each, or one-hot rows. Labels by step need as "
            "many steps as the series have, and a model that was trained on such labels."
        )
    values = labels.reshape(-1)
    if values.dtype.kind in "SUO":
        words = list(map(_text, values.tolist()))
        if "" in words:
            raise TsslError(f"{name} has no label for sample {words.index('')}. Give it one.")
        if not all(map(_WHOLE.fullmatch, set(words))):
            return np.array(words)
        values = np.array(words, np.float64)
    if values.dtype.kind == "f":
        is_whole = (np.abs(values.astype(np.float64)) < 2**53) & (values == np.rint(values))
        if not is_whole.all():
            raise TsslError(
                f"{name} holds values such as {values[~is_whole][0]:.4g}, which are no classes. "
                "Give classes, or train a model with 'task: regression' in its config."
            )
    return values.astype(np.int64)


def _text(value: object) -> str:
    """One printable line, with accents as most systems store them. Empty for None and NaN."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    if text is None or text != text:
        return ""
    text = unicodedata.normalize("NFC", str(text))
    return "".join(x if x.isprintable() else " " for x in text).strip()


def _warn_of_twins(names: Sequence[str], name: str) -> None:
    seen: dict[str, str] = {}
    for word in names:
        if len(word) <= 1:
            continue
        twin = seen.setdefault(_letters(word), word)
        if twin != word:
            logger.warning(
                "%s has the two classes '%s' and '%s'. If they are one, spell them alike.",
                name,
                twin,
                word,
            )
