"""How another framework's network was read, and whether a recording bore that out."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field, replace
from typing import Any

from torch import nn

from exporters.nir.frameworks.choices import choices_text


@dataclass(frozen=True)
class Provenance:
    """Where an imported network came from. It is stored with the model.

    Attributes:
        framework: Its title.
        choices: By layer, what the file could not say.
        looks_like: The title of another framework, if the file has its signs.
        overlap, samples: Of our float network's output with the recording's. None without one.
        weights_checksum: Of the weights that were compared.
    """

    framework: str
    choices: dict[str, dict[str, Any]] = field(default_factory=dict)
    looks_like: str | None = None
    overlap: float | None = None
    samples: int = 0
    weights_checksum: int | None = None

    def checked(self, module: nn.Module, overlap: float, samples: int) -> Provenance:
        checksum = _checksum(module)
        return replace(self, overlap=overlap, samples=samples, weights_checksum=checksum)

    def overlap_of(self, module: nn.Module) -> float | None:
        """The overlap with the recording, or None if the weights have changed since."""
        is_current = self.overlap is not None and self.weights_checksum == _checksum(module)
        return self.overlap if is_current else None

    def reading(self) -> str:
        """The framework and its choices, as in "snnTorch (reset=zero, reset_delay=true)"."""
        layers: dict[str, list[str]] = {}
        for name, choices in self.choices.items():
            if choices:
                layers.setdefault(choices_text(choices), []).append(f"'{name}'")
        if len(layers) > 1:
            parts = [f"{text} in {', '.join(names)}" for text, names in layers.items()]
        else:
            parts = list(layers)
        return f"{self.framework} ({'; '.join(parts)})" if parts else self.framework


def _checksum(module: nn.Module) -> int:
    checksum = 0
    for tensor in module.state_dict().values():
        checksum = zlib.crc32(tensor.detach().cpu().contiguous().numpy().tobytes(), checksum)
    return checksum
