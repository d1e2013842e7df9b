"""Choosing where PyTorch computes."""

from __future__ import annotations

import ctypes
import os
import platform

import numpy as np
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


def to_device(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """From pinned memory, so that the host does not wait for the GPU's queue."""
    tensor = torch.from_numpy(array)
    return tensor if device.type == "cpu" else tensor.pin_memory().to(device, non_blocking=True)


def keep_freed_memory() -> None:
    """Have glibc reuse freed tensors' memory. Other C libraries are left as they are.

    By default it returns large blocks to the system, and each step faults them in again.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max = -1, -4  # from malloc.h
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 2**31 - 1)
        libc.mallopt(mmap_max, 0)
