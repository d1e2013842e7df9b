"""Choosing where PyTorch computes, and in which precision."""

from __future__ import annotations

import ctypes
import logging
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np
import torch

from hardware_models.errors import TsslError

logger = logging.getLogger(__name__)

FIRST_CAPABILITY_WITH_BFLOAT16 = (8, 0)  # NVIDIA's Ampere


def choose_device(name: str | None = None) -> torch.device:
    """The named device, or else a GPU if one works. Under torchrun, this process's own GPU."""
    gpus = torch.cuda.device_count()
    default = "cuda" if gpus else "cpu"
    kind, _, index = (name or default).lower().partition(":")
    if kind == "cpu":
        return torch.device("cpu")
    index = index or os.environ.get("LOCAL_RANK", "0")
    if kind != "cuda" or not index.isdecimal() or int(index) >= gpus:
        present = ", ".join(["cpu", *(f"cuda:{number}" for number in range(gpus))])
        raise TsslError(f"There is no device '{name or kind}' here. Choose from {present}.")
    # For repeatable sums. It is read at the first product, which comes before training does.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    problem = gpu_problem(int(index))
    if problem is None:
        return torch.device("cuda", int(index))
    if name or "LOCAL_RANK" in os.environ:  # torchrun's processes must all take one kind
        raise TsslError(f"{problem} Or pass --device cpu.")
    logger.warning("%s Using the CPU.", problem)
    return torch.device("cpu")


def gpu_problem(index: int) -> str | None:
    """Why a card that PyTorch counts cannot compute, and the remedy. None if it can.

    PyTorch also counts a card whose driver is too old, and one that its build has no code for.
    """
    try:
        torch.cuda.init()
        torch.ones(1, device=f"cuda:{index}").item()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        first_line = str(error).strip().partition("\n")[0]
        reason = first_line.partition(". ")[0].rstrip(".")
        return (
            f"PyTorch {torch.__version__} cannot use the GPU cuda:{index}: {reason}. "
            "Update the driver, or install a build of PyTorch that suits the driver and the card."
        )
    return None


def choose_precision(device: torch.device) -> Literal["float32", "bfloat16"]:
    """What ``precision: auto`` stands for: bfloat16 only where the hardware computes in it."""
    if has_bfloat16(device):
        logger.info("Precision: bfloat16, since %s has instructions for it.", device)
        return "bfloat16"
    logger.info("Precision: float32, since %s has no instructions for bfloat16.", device)
    return "float32"


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device multiplies in bfloat16 itself. Emulation is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= FIRST_CAPABILITY_WITH_BFLOAT16
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """Have a GPU add in the same order in every run, as the CPU does, so that resuming is exact.

    PyTorch warns of any operation that it cannot make so.
    """
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    cudnn, memory = torch.backends.cudnn, torch.utils.deterministic
    before = cudnn.benchmark, memory.fill_uninitialized_memory  # type: ignore[attr-defined]
    # Timing picks other convolutions from run to run, and filling new tensors only costs time.
    cudnn.benchmark = memory.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)
        cudnn.benchmark, memory.fill_uninitialized_memory = before  # type: ignore[attr-defined]


def to_device(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """The array as a tensor. A GPU gets it from pinned memory, so that the host need not wait."""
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
