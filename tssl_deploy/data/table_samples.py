"""What a table's columns mean: inputs, the label, and the series that a row belongs to."""

from __future__ import annotations

import logging
import math
import re
from dataclasses import dataclass, replace

import numpy as np

from hardware_models.errors import TsslError
from hardware_models.yaml_file import did_you_mean
from tssl_deploy.data.arrays import Singles, Stored, as_split
from tssl_deploy.data.labels import listed
from tssl_deploy.data.split import Request, Split
from tssl_deploy.data.table_labels import label_names, row_labels, series_labels
from tssl_deploy.data.table_layout import LABEL_WORDS, key_of
from tssl_deploy.data.tables import Table
from tssl_deploy.data.targets import labelled

logger = logging.getLogger(__name__)

MAX_GUESSED_CLASSES = 1000

_SERIES = re.compile(r"(series|sequence|recording|trial|window|segment|sample)(id|no|number)?|id")
_BOOKKEEPING = re.compile(
    r"|id|idx|index|row|unnamed0|(file|path|name|filename)|(subject|user|participant)(id)?"
    r"|(note|remark|comment)s?|date|datetime|step|frame|(t|time|timestamp)(s|ms|us|ns|sec|seconds)?"
)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{1,2}:\d\d.*")


@dataclass(frozen=True)
class _Roles:
    inputs: list[int]
    labels: list[int]
    series: int | None


def read_samples(table: Table, request: Request) -> Split:
    """A row is a sample, or else a step: of the series that a column names, or of the only one."""
    name, expected = str(table.path), request.expected
    roles = _roles(table, request)
    stored: Stored
    starts = None
    if roles.series is not None:
        starts = _series_starts(table, roles.series)
        stored = Singles.of(np.split(table.numbers(roles.inputs), starts[1:]))
        request = request.expecting("raster")
    elif _is_one_series(request, len(roles.inputs)):
        stored, starts = table.numbers(roles.inputs)[None], np.zeros(1, int)
    elif expected.kind == "raster" or "steps" in request.axes:
        stored = _rows_as_series(table, roles, request)
    else:
        stored = table.numbers(roles.inputs)
    split = as_split(stored, replace(request, batched=True), name)
    label = ",".join(table.names[column] for column in roles.labels) if roles.labels else None
    if roles.labels:
        if starts is None:
            labels = row_labels(table, roles.labels, expected)
        else:
            labels = series_labels(table, roles.labels, starts, expected)
        split = labelled(split, labels, f"The column '{label}' of {name}")
    if split.kind == "raster" and split.sample_shape == (1,) and len(roles.inputs) > 1:
        # Its columns are steps, of which another file may have more or fewer.
        if not table.has_header:
            label = "1" if roles.labels == [0] else None  # a last column has no fixed number
        return replace(split, source=replace(request.source, label_column=label))
    columns = tuple(table.names[column] for column in sorted(roles.inputs + roles.labels))
    return replace(split, source=replace(request.source, columns=columns, label_column=label))


def one_sample(table: Table, request: Request) -> tuple[np.ndarray, tuple[str, ...], list[int]]:
    """All of a table as one sample, with a row for each step.

    Returns:
        Its values, their columns' names, and the columns that hold labels.
    """
    labels = _stated_labels(table, request.source.label_column) or [
        column for column, x in enumerate(table.names) if len(x) > 1 and key_of(x) in LABEL_WORDS
    ]
    columns = _stored_inputs(table, request)
    if columns is None:
        columns = [column for column in _candidates(table) if column not in labels]
    return table.numbers(columns), tuple(table.names[column] for column in columns), labels


def _roles(table: Table, request: Request) -> _Roles:
    series = None if request.expected.kind == "image" else _series_column(table)
    inputs = _stored_inputs(table, request)
    others = [n for n in _candidates(table) if n != series and n not in (inputs or ())]
    labels = _stated_labels(table, request.source.label_column)
    if not labels:
        label = _label_column(table, others, request, inputs_are_known=inputs is not None)
        labels = [] if label is None else [label]
    inputs = inputs or [column for column in others if column not in labels]
    if not inputs:
        raise TsslError(f"{table.path} has no columns of inputs, only {listed(table.names)}.")
    used = {*inputs, *labels, series}
    unused = [name for column, name in enumerate(table.names) if name and column not in used]
    if unused:
        logger.info("%s: the columns that are no inputs are %s.", table.path, listed(unused))
    return _Roles(inputs, labels, series)


def _stated_labels(table: Table, stated: str | None) -> list[int]:
    """The columns that ``label_column`` names, if the table has them all."""
    keys = [key_of(name) for name in table.names]
    wanted = [key_of(name) for name in label_names(stated, table.names)]
    if (stated or "").isdecimal() or not set(wanted) <= set(keys):
        return []
    return [keys.index(key) for key in wanted]


def _candidates(table: Table) -> list[int]:
    """The columns that are not there to count, date or name the rows."""

    def is_bookkeeping(column: int) -> bool:
        if column in table.words and _DATE.fullmatch(table.words[column][0]):
            return True
        if not (table.has_header and _BOOKKEEPING.fullmatch(key_of(table.names[column]))):
            return False
        is_index = column == 0 and not table.names[0]
        is_unsure = key_of(table.names[column]) in ("", "t", "time", "step")
        if column in table.words or is_index or not is_unsure:
            return True
        # Such a name may also be a measurement's, unless its values only ever count on.
        return bool(np.mean(np.diff(table.values[:, column], prepend=-np.inf) >= 0) > 0.8)

    return [column for column in range(len(table.names)) if not is_bookkeeping(column)]


def _stored_inputs(table: Table, request: Request) -> list[int] | None:
    """The inputs that the model was trained on, by name, in its order."""
    source = request.source
    labels = label_names(source.label_column, source.columns or ())
    wanted = [name for name in source.columns or () if name not in labels]
    if not (table.has_header and wanted) or all(map(str.isdecimal, wanted)):
        return None
    keys = [key_of(name) for name in table.names]
    wanted_keys = [key_of(name) for name in wanted]
    if len(set(wanted_keys)) < len(wanted):  # only case or punctuation tells some apart
        keys, wanted_keys = table.names, wanted
    if len(set(wanted_keys)) < len(wanted):
        return None
    if missing := [name for name, key in zip(wanted, wanted_keys, strict=True) if key not in keys]:
        raise TsslError(
            f"{table.path} lacks the column(s) {listed(missing)}, which the model takes. "
            f"It has {listed(table.names)}. Name the columns as in the training data."
        )
    return [keys.index(key) for key in wanted_keys]


def _label_column(
    table: Table, columns: list[int], request: Request, inputs_are_known: bool
) -> int | None:
    source, stated = request.source, request.source.label_column
    keys = [key_of(name) for name in table.names]
    words = [column for column in columns if not table.holds_numbers(column)]
    is_training = request.part == "train" and source.columns is None
    if stated and is_training:
        if stated.isdecimal() and 1 <= int(stated) <= len(keys):
            return table.names.index(stated) if stated in table.names else int(stated) - 1
        raise TsslError(
            f"'label_column' is '{stated}', and {table.path} has the columns "
            f"{listed(table.names)}.{did_you_mean(stated, table.names)}"
        )
    for word in LABEL_WORDS:
        named = [column for column in columns if keys[column] in (word, f"{word}s", f"{word}name")]
        if named and (word != "y" or "x" not in keys):
            return named[0]
    if len(words) == 1 and not inputs_are_known:
        return words[0]
    if inputs_are_known or not columns or _are_all_inputs(len(columns), request):
        return None
    if source.columns and stated in source.columns and len(columns) == len(source.columns):
        return columns[source.columns.index(stated)]
    return columns[0] if stated == "1" else _guessed_label(table, columns, request)


def _are_all_inputs(count: int, request: Request) -> bool:
    expected = request.expected
    if expected.shape is None:
        return count == 1
    size = math.prod(expected.shape)
    return count == size or (expected.kind == "raster" and count == size * (expected.n_steps or 0))


def _guessed_label(table: Table, columns: list[int], request: Request) -> int | None:
    """The last column or else the first, if it holds classes. In a regression, the last."""
    if request.expected.task == "regression":
        return columns[-1]

    def commonest_share(column: int) -> float | None:
        if column in table.words:
            return 0.0
        values = table.values[:, column]
        counts = np.unique(values, return_counts=True)[1]
        is_few = len(counts) <= min(MAX_GUESSED_CLASSES, max(len(values) // 2, 10))
        return counts.max() / len(values) if is_few and (values == np.rint(values)).all() else None

    first, last = commonest_share(columns[0]), commonest_share(columns[-1])
    if first is None and last is None:
        return None
    # A column that is nearly constant, such as a picture's corner, is hardly the label.
    takes_first = last is None or (first is not None and first < 0.9 < last)
    chosen = columns[0] if takes_first else columns[-1]
    if first is not None and last is not None:
        logger.warning(
            "%s: the first and the last column could each be the label, and '%s' is taken. "
            "To choose, head the column 'label', or set the config's 'label_column'.",
            table.path,
            table.names[chosen],
        )
    return chosen


def _series_column(table: Table) -> int | None:
    """One with a name such as ``series``, whose value stays for several rows at a time."""
    for column, name in enumerate(table.names):
        if table.has_header and _SERIES.fullmatch(key_of(name)):
            cells = table.words.get(column, table.values[:, column])
            if 2 * len(np.unique(cells)) <= len(cells):
                return column
    return None


def _series_starts(table: Table, column: int) -> np.ndarray:
    cells = table.cells(column)
    starts = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1]])
    firsts = np.unique(cells[starts], return_index=True)[1]
    if len(firsts) < len(starts):
        row = starts[np.setdiff1d(np.arange(len(starts)), firsts)[0]]
        problem = "returns to an earlier series. Sort the rows by series, and then by time."
        raise table.refusal(row, column, problem)
    return starts


def _is_one_series(request: Request, n_columns: int) -> bool:
    expected = request.expected
    return expected.kind == "raster" and math.prod(expected.shape or (0,)) == n_columns


def _rows_as_series(table: Table, roles: _Roles, request: Request) -> Stored:
    """Each row holds one step after another, and may end before the others."""
    values = table.numbers(roles.inputs, may_end_early=True)
    size = math.prod(request.expected.shape or (1,))
    rows = [row[~np.isnan(row)] for row in values]
    if any(len(row) % size for row in rows):
        raise TsslError(
            f"{table.path} has {values.shape[1]} columns of inputs, and the network takes {size} "
            "at each step. Give a row for each step, or whole steps in each row."
        )
    return Singles.of(rows if request.axes == ("steps",) else [x.reshape(-1, size) for x in rows])
