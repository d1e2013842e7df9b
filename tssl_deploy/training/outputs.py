"""What a training run may replace: only what an earlier run wrote."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Iterable
from pathlib import Path

from exporters.files import atomic_file
from hardware_models.errors import TsslError
from tssl_deploy.formats import model_file
from tssl_deploy.formats.torch_file import format_of
from tssl_deploy.replacing import is_same_file
from tssl_deploy.training import state

logger = logging.getLogger(__name__)


def check_outputs(output: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse before any training, rather than lose a file after it."""
    if output.is_dir():
        raise TsslError(f"{output} is a folder. Give -o a file name, as in {output / 'model.pt'}.")
    resume, metrics = state.state_path(output), state.metrics_path(output)
    models = [output, previous_path(output)] if _is_input(output, inputs) else [output]
    for path in (*models, resume, metrics):
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            continue
        if path is metrics:
            is_ours = state.is_metrics_file(path)
        elif path is resume:
            is_ours = format_of(path) == state.FORMAT
        else:
            is_ours = format_of(path) == model_file.FORMAT
        if not is_ours:
            raise TsslError(
                f"{path} exists and is not from an earlier training, which would overwrite it. "
                "Give -o another name, or move the file."
            )


def prepare_to_replace(output: Path, inputs: Iterable[Path | None]) -> None:
    """Say that an earlier model goes, and keep a copy if this run was started from it."""
    if _is_input(output, inputs):
        with atomic_file(previous_path(output)) as scratch:
            shutil.copyfile(output, scratch)
        logger.warning(
            "Replacing the earlier model %s. This run started from it, so it is kept as %s.",
            output,
            previous_path(output),
        )
    elif output.exists() and output.stat().st_size:
        logger.warning("Replacing the earlier model %s.", output)


def previous_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}.previous{output.suffix}")


def _is_input(output: Path, inputs: Iterable[Path | None]) -> bool:
    return any(is_same_file(output, path) for path in inputs)
