"""Sizes past which a file is refused before any memory is spent on it.

Each is far above the largest network of the TSSL-BP paper (CIFAR-10 CNN 2: 262,144 neurons in a
layer, 45 million weights) and its longest run (100 steps).
"""

from hardware_models.errors import TsslError

MAX_STEPS = 100_000
MAX_LAYERS = 1_000
MAX_LAYER_NEURONS = 2**24
MAX_WEIGHTS = 2**29
MAX_NESTING = 16


def check_limit(what: str, value: int, limit: int, remedy: str) -> None:
    if value > limit:
        raise TsslError(f"{what} is {value:,}, above the limit of {limit:,}. {remedy}")
