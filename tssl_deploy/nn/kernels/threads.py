"""One count of threads for PyTorch and for our Numba kernels."""

from __future__ import annotations

import threading

import numba
import torch

from tssl_deploy.nn.kernels.crowding import watch_for_crowding

_given = threading.local()  # as Numba's count is


def threads() -> int:
    """Give Numba as many as PyTorch uses, and say how many that is."""
    count = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if getattr(_given, "count", None) != count:  # setting it takes as long as a small kernel
        numba.set_num_threads(count)
        _given.count = count
    if count > 1:
        watch_for_crowding()
    return count


def _start_threads() -> None:
    """Numba shares PyTorch's OpenMP, and resets its count of threads as it starts."""
    chosen = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(chosen)


_start_threads()
