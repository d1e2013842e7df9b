"""What a run leaves beside its model after each epoch: its state and its metrics."""

from __future__ import annotations

import csv
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from exporters.files import atomic_file
from hardware_models.errors import TsslError
from tssl_deploy.formats.migrations import upgrade_architecture
from tssl_deploy.formats.torch_file import check_format, read_torch_file, write_torch_file

FORMAT, VERSION = "tssl-training-state", 2
# What a state that does not name these ran with.
_OPTIONAL_SETTINGS = {
    "fold_batch_norm": False,
    "mixup": 0,
    "optimizer": "adamw",
    "task": "classification",
}


@dataclass
class TrainingState:
    """A run at the end of an epoch. Each epoch seeds its own random numbers, so none are kept.

    Attributes:
        identity: The config and the data's fingerprint, which a resumed run must share.
        latest, best: Networks, each as ``architecture`` and ``weights``.
        history: One row of metrics for each finished epoch.
    """

    identity: dict[str, Any]
    latest: dict[str, Any] = field(default_factory=dict)
    optimizer: dict[str, Any] = field(default_factory=dict)
    best: dict[str, Any] = field(default_factory=dict)
    best_epoch: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)

    def save(self, output: Path) -> None:
        write_torch_file({"format": FORMAT, "version": VERSION, **vars(self)}, state_path(output))
        self.write_metrics(output)

    def write_metrics(self, output: Path) -> None:
        columns = list(self.history[0]) if self.history else ["epoch"]
        with (
            atomic_file(metrics_path(output)) as scratch,
            scratch.open("w", newline="", encoding="utf-8") as stream,
        ):
            writer = csv.DictWriter(stream, columns)
            writer.writeheader()
            writer.writerows(self.history)

    @classmethod
    def load(cls, output: Path, identity: dict[str, Any]) -> TrainingState:
        path = state_path(output)
        content = read_torch_file(path)
        check_format(content, FORMAT, VERSION, path)
        state = cls(**{part.name: content[part.name] for part in fields(cls)})
        if content["version"] == 1:
            for snapshot in (state.latest, state.best):
                snapshot["architecture"] = upgrade_architecture(snapshot["architecture"])
        for key, then in (_OPTIONAL_SETTINGS | state.identity).items():
            if key in identity and not _is_same(identity[key], then):
                change = f" ({then} then, {identity[key]} now)" if len(str(then)) < 40 else ""
                raise TsslError(
                    f"{path} is from a run that differs in '{key}'{change}. "
                    "Resume with the same config, flags and data, or leave out --resume."
                )
        return state


def _is_same(now: Any, then: Any) -> bool:
    """A section or a layer may have gained keys since, as long as they are switched off."""
    if isinstance(now, list | tuple) and isinstance(then, list | tuple):
        return len(now) == len(then) and all(map(_is_same, now, then))
    if isinstance(now, dict) and isinstance(then, dict):
        now = {key: value for key, value in now.items() if value or key in then}
    return bool(now == then)


def earlier_identity(output: Path) -> dict[str, Any]:
    """The identity of the run that would be resumed. It is empty if there is none."""
    path = state_path(output)
    if not path.exists():
        return {}
    content = read_torch_file(path)
    check_format(content, FORMAT, VERSION, path)
    return dict(content["identity"])


def state_path(output: Path) -> Path:
    return output.with_name(output.name + ".resume")


def metrics_path(output: Path) -> Path:
    return output.with_name(output.stem + ".metrics.csv")


def is_metrics_file(path: Path) -> bool:
    """Whether a file begins as :meth:`TrainingState.write_metrics` begins one."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        start = stream.read(64)
    return start.strip() == b"epoch" or start.startswith(b"epoch,loss,lr,validation_accuracy")
