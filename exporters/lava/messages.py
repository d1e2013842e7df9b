"""What passes between the toolkit and a worker: JSON and arrays, never pickles."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from typing import IO, Any, Literal

import numpy as np

Kind = Literal["job", "batch", "end", "ready", "alive", "trace", "done"]
MARK = b"tssl-message "  # tells a header from what a library prints on import, as lava-dl does


@dataclass(frozen=True)
class Message:
    """The toolkit sends ``job``, then answers each ``ready`` with a ``batch`` or with ``end``.

    The worker also sends ``alive`` while it works, a ``trace`` for each batch, then ``done``.
    """

    kind: Kind
    fields: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def write(self, pipe: IO[bytes]) -> None:
        layout = [(name, array.dtype.str, array.shape) for name, array in self.arrays.items()]
        pipe.write(b"\n" + MARK + json.dumps([self.kind, self.fields, layout]).encode() + b"\n")
        for array in self.arrays.values():
            pipe.write(array.tobytes())
        pipe.flush()

    @classmethod
    def read(cls, pipe: IO[bytes]) -> Message | None:
        """None once the other side has gone, even in the middle of a message."""
        header = next((line for line in pipe if line.startswith(MARK)), b"")
        if not header.endswith(b"\n"):
            return None
        kind, fields, layout = json.loads(header.removeprefix(MARK))
        arrays = {}
        for name, dtype, shape in layout:
            size = math.prod(shape) * np.dtype(dtype).itemsize
            data = pipe.read(size)
            if len(data) < size:
                return None
            arrays[name] = np.frombuffer(data, dtype).reshape(shape).copy()
        return cls(kind, fields, arrays)
