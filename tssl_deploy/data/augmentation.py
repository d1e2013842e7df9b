"""Random changes to training samples."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

from hardware_models.errors import TsslError
from hardware_models.limits import MAX_STEPS

_PICTURE_KEYS = ("shift", "flip", "rotate", "scale", "erase")


class Augmentation(BaseModel):
    """How far a sample may be changed. Each sample draws its own amounts, uniformly.

    Attributes:
        shift: Whole pixels, along each axis and in either direction.
        flip: Mirror half of the samples from left to right.
        rotate: Degrees, in either direction.
        scale: The fraction by which a sample may grow or shrink.
        erase: The side, in pixels, of a square that is blanked around a random pixel.
        time_shift: Whole steps, in either direction.
        time_stretch: The fraction by which a series may run slower or faster.
        time_crop: The steps of a window, anywhere in the series, that is all that is kept.
        drop_events: The chance that an event is lost.
        add_events: The chance that an input which is silent at a step fires.
        drop_channels: The chance that a channel is silent all through a sample.
        permute_channels: Orders of the channels that leave the labels true. Each in turn is
            applied to half of the samples.
        noise: The std of Gaussian noise on each value of a series, once that is normalized.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    shift: int = Field(default=0, ge=0, le=4096)
    flip: bool = False
    rotate: float = Field(default=0.0, ge=0, le=180)
    scale: float = Field(default=0.0, ge=0, lt=1)
    erase: int = Field(default=0, ge=0, le=4096)
    time_shift: int = Field(default=0, ge=0, le=MAX_STEPS)
    time_stretch: float = Field(default=0.0, ge=0, lt=1)
    time_crop: int | None = Field(default=None, ge=2, le=MAX_STEPS)
    drop_events: float = Field(default=0.0, ge=0, lt=1)
    add_events: float = Field(default=0.0, ge=0, lt=1)
    drop_channels: float = Field(default=0.0, ge=0, lt=1)
    permute_channels: tuple[tuple[int, ...], ...] = ()
    noise: float = Field(default=0.0, ge=0)

    @field_validator("permute_channels", mode="before")
    @classmethod
    def _list_of_orders(cls, value: Any) -> Any:
        is_list = isinstance(value, list | tuple)
        if not is_list or not all(isinstance(order, list | tuple) for order in value):
            raise ValueError("It should be a list of orders, such as [[1, 0]]")
        return value

    def __bool__(self) -> bool:
        return bool(self.picture_keys or self.series_keys)

    @property
    def picture_keys(self) -> list[str]:
        """Those in use that need rows and columns."""
        return [key for key, value in self if value and key in _PICTURE_KEYS]

    @property
    def series_keys(self) -> list[str]:
        """Those in use that need steps."""
        return [key for key, value in self if value and key not in _PICTURE_KEYS]


def augment(samples: np.ndarray, settings: Augmentation, rng: np.random.Generator) -> np.ndarray:
    """A changed copy of a batch of images or rasters. What moves in from outside is zero.

    All channels and steps of a sample move together. Images are interpolated; a raster takes
    the nearest pixel, so that spikes stay spikes. For the keys in time, see :func:`augment_series`.
    """
    if not settings.picture_keys:
        return samples
    if samples.ndim not in (4, 5):
        raise TsslError(
            f"Augmentation needs samples with channels, rows and columns, not {samples.shape[1:]}. "
            f"Leave out '{settings.picture_keys[0]}'. For a shift in time, write 'time_shift'."
        )
    from tssl_deploy.data import warp  # Numba takes a while to import

    planes = np.ascontiguousarray(samples).reshape(len(samples), -1, *samples.shape[-2:])
    maps = _draw_maps(settings, len(samples), samples.shape[-2:], rng)
    moved = np.zeros_like(planes)
    if samples.ndim == 4 and (settings.rotate or settings.scale):
        warp.bilinear(planes, maps, 0.5 if samples.dtype.kind in "iu" else 0.0, moved)
    else:
        warp.nearest(planes, maps, moved)
    if settings.erase:
        centres = rng.integers(samples.shape[-2:], size=(len(samples), 2))
        warp.blank_squares(moved, centres - settings.erase // 2, settings.erase)
    return moved.reshape(samples.shape)


def mix_up(
    images: np.ndarray, labels: np.ndarray, n_classes: int, alpha: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Blend each image with its neighbour in the batch (mixup, Zhang et al. 2018).

    Returns:
        The blends, in the images' type, and each class's share in them, ``(batch, classes)``.
    """
    own_share = rng.beta(alpha, alpha, len(images))
    blends = blend(images, own_share)
    if images.dtype == np.uint8:
        blends = np.rint(blends)
    return blends.astype(images.dtype), blend(labels[:, None] == np.arange(n_classes), own_share)


def blend(values: np.ndarray, own_share: np.ndarray) -> np.ndarray:
    """Mix each row with the one before it. The first takes the last."""
    own = own_share.astype(np.float32).reshape(-1, *[1] * (values.ndim - 1))
    return own * values + (1 - own) * np.roll(values, 1, axis=0)


def _draw_maps(
    settings: Augmentation, count: int, size: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """``maps[n] @ (row, column, 1)`` is where a pixel of sample n is taken from."""
    angle, growth, side = rng.uniform(-1, 1, (3, count))
    shift = rng.integers(-settings.shift, settings.shift + 1, (count, 2))
    turn = np.exp(1j * np.radians(settings.rotate) * angle) / (1 + settings.scale * growth)
    mirror = np.where(side < 0, -1, 1) if settings.flip else 1
    centre = (np.array(size) - 1) / 2
    maps = np.empty((count, 2, 3), np.float32)
    maps[:, 0, 0], maps[:, 0, 1] = turn.real, -turn.imag * mirror
    maps[:, 1, 0], maps[:, 1, 1] = turn.imag, turn.real * mirror
    maps[:, :, 2] = centre + shift - maps[:, :, :2] @ centre
    return maps
