"""Choosing where PyTorch computes."""

from __future__ import annotations

import os

import torch

from hardware_models.errors import TsslError


def choose_device(name: str | None = None) -> torch.device:
    """The named device, or else CUDA if there is one. Under torchrun, this process's own GPU."""
    gpus = torch.cuda.device_count()
    kind, _, index = (name or ("cuda" if gpus else "cpu")).lower().partition(":")
    if kind == "cpu":
        return torch.device("cpu")
    index = index or os.environ.get("LOCAL_RANK", "0")
    if kind != "cuda" or not index.isdecimal() or int(index) >= gpus:
        present = ", ".join(["cpu", *(f"cuda:{number}" for number in range(gpus))])
        raise TsslError(f"There is no device '{name or kind}' here. Choose from {present}.")
    return torch.device("cuda", int(index))
