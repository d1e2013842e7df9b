"""One axis of a convolution as three real matrices, between which it takes fewer products.

Pixels and taps are each transformed into *planes*. There the convolution is one product for each
plane, and a third matrix leads back to the outputs. Both transforms here are well conditioned:
results differ from a direct sum by a few times float32's rounding.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

WINOGRAD_TAPS = 3
_WINOGRAD_OUTPUTS = 4
# Closer together than the usual 0, 1, -1, 2, -2, which loses twice as much to rounding.
_WINOGRAD_POINTS = (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)


class Axis(NamedTuple):
    """In each tile, ``outputs = output.T @ ((kernel @ taps) * (input @ pixels))``.

    Each matrix has a row per plane. Tile ``i`` begins at the output ``i * step``, and ``padding``
    pixels before that in the input.
    """

    input: np.ndarray
    kernel: np.ndarray
    output: np.ndarray
    n_tiles: int
    step: int
    padding: int


@lru_cache(maxsize=64)
def fourier_axis(size: int, taps: int, padding: int) -> Axis:
    """The whole axis as one tile, for padding that leaves the output no larger than the input.

    A convolution is one product at each frequency. A complex product takes three real ones
    (Gauss's trick), so a row of 14 pixels under 5 taps costs 23 products in place of 70.
    """
    period = size + padding  # the transform wraps round, so one side's padding serves both
    positions = np.arange(size) + padding, np.arange(taps), np.arange(size + 2 * padding - taps + 1)
    planes = []
    for frequency in range(period // 2 + 1):
        angles = [2 * np.pi * frequency / period * at for at in positions]
        (a, c, real), (b, d, imaginary) = map(np.cos, angles), map(np.sin, angles)
        if 2 * frequency % period == 0:
            planes.append((a, c, real / period))
        else:  # (a + ib)(c - id) = (ac + bd) + i((a + b)(c - d) - ac + bd)
            real, imaginary = real * 2 / period, imaginary * 2 / period
            planes += [(a, c, real - imaginary), (b, d, real + imaginary)]
            planes.append((a + b, c - d, imaginary))
    pixels, kernel, output = (np.array(rows, np.float32) for rows in zip(*planes, strict=True))
    return Axis(pixels, kernel, output, n_tiles=1, step=0, padding=0)


@lru_cache(maxsize=64)
def winograd_axis(size: int, padding: int) -> Axis:
    """Tiles of 4 outputs under 3 taps, at 6 products in place of 12 (Lavin and Gray 2015).

    A plane is a polynomial's value at one point, and the last is its highest coefficient.
    """

    def values(n_coefficients: int) -> np.ndarray:
        at_points = np.vander(_WINOGRAD_POINTS, n_coefficients, increasing=True)
        return np.vstack([at_points, np.eye(n_coefficients)[-1]])

    step = _WINOGRAD_OUTPUTS
    n_tiles = -(-(size + 2 * padding - WINOGRAD_TAPS + 1) // step)
    interpolation = np.linalg.inv(values(step + WINOGRAD_TAPS - 1)).T
    pixels, kernel, output = (
        np.ascontiguousarray(matrix, np.float32)
        for matrix in (interpolation, values(WINOGRAD_TAPS), values(step))
    )
    return Axis(pixels, kernel, output, n_tiles, step, padding)
