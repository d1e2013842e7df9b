"""Compiled loops behind :func:`augment`, on arrays of ``(batch, planes, rows, columns)``.

``maps[n] @ (row, column, 1)`` is the position in ``source[n]`` that a pixel of ``out[n]`` shows.
"""

from __future__ import annotations

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def nearest(source: np.ndarray, maps: np.ndarray, out: np.ndarray) -> None:
    count, planes, height, width = source.shape
    taken = np.empty(height * width, np.uint32)
    inside = np.empty(height * width, source.dtype)
    for n in range(count):
        down, across = maps[n]
        for row in range(height):
            for column in range(width):
                y = int(np.floor(down[0] * row + down[1] * column + down[2] + 0.5))
                x = int(np.floor(across[0] * row + across[1] * column + across[2] + 0.5))
                is_inside = 0 <= y < height and 0 <= x < width
                inside[row * width + column] = is_inside
                taken[row * width + column] = y * width + x if is_inside else 0
        for plane in range(planes):
            before, after = source[n, plane].reshape(-1), out[n, plane].reshape(-1)
            for pixel in range(height * width):
                after[pixel] = before[taken[pixel]] * inside[pixel]


@njit(cache=True, nogil=True)
def bilinear(source: np.ndarray, maps: np.ndarray, rounding: float, out: np.ndarray) -> None:
    """``rounding`` is added before the result is cast: a half for integers, else zero."""
    count, planes, height, width = source.shape
    zero, one, offset = np.float32(0), np.float32(1), np.float32(rounding)
    # A frame of zeros, and positions clamped to it, spare the inner loop all bounds checks.
    framed = np.zeros((height + 3, width + 3), np.float32)
    y_max, x_max = np.float32(height + 1), np.float32(width + 1)
    for n in range(count):
        (yy, yx, y0), (xy, xx, x0) = maps[n]
        for plane in range(planes):
            for row in range(height):
                for column in range(width):
                    framed[row + 1, column + 1] = source[n, plane, row, column]
            for row in range(height):
                y_start, x_start = yy * np.float32(row) + y0 + one, xy * np.float32(row) + x0 + one
                for column in range(width):
                    y = min(max(y_start + yx * np.float32(column), zero), y_max)
                    x = min(max(x_start + xx * np.float32(column), zero), x_max)
                    top, left = np.uint32(y), np.uint32(x)
                    bottom, right = top + np.uint32(1), left + np.uint32(1)
                    dy, dx = y - np.float32(top), x - np.float32(left)
                    upper = framed[top, left] + dx * (framed[top, right] - framed[top, left])
                    lower = framed[bottom, left] + dx * (
                        framed[bottom, right] - framed[bottom, left]
                    )
                    out[n, plane, row, column] = upper + dy * (lower - upper) + offset


@njit(cache=True, nogil=True)
def blank_squares(out: np.ndarray, corners: np.ndarray, side: int) -> None:
    for n in range(len(out)):
        top, left = corners[n]
        out[n, :, max(top, 0) : top + side, max(left, 0) : left + side] = 0
