"""When each population takes its steps on Loihi, where every connection takes at least one."""

from __future__ import annotations

import numpy as np

from hardware_models.errors import DoesNotFitError
from hardware_models.network import INPUT, Network, Projection, Source
from hardware_models.quantized import POWER_OF_TWO_RESET, Scheme

Lags = dict[Source, int]
MAX_SYNAPTIC_DELAY = 63  # of Lava's DelayDense
ENDLESS = 2**62  # the steps of a sample that never ends, so that no neuron is reset after the start


def pipeline_lags(network: Network) -> Lags:
    """For each source, the fewest steps of the chip by which it can follow the input.

    Raises:
        DoesNotFitError: For a loop with fewer steps of delay than it has connections.
    """
    lags: Lags = {INPUT: 0} | {population.name: 1 for population in network.populations}
    slowest: dict[Source, Projection] = {}
    # Bellman and Ford's longest paths: a lag that still grows in the last round is behind a loop.
    for _ in range(len(lags)):
        late = None
        for projection in network.projections:
            earliest = lags[projection.source] + 1 - projection.delay_steps
            if earliest > lags[projection.target]:
                late = projection.target
                lags[late], slowest[late] = earliest, projection
        if late is None:
            return lags
    raise _too_short(_loop_behind(late, slowest))


def extra_delay(projection: Projection, lags: Lags) -> int:
    """The steps to add to a connection's own one: its delay, and what balances a longer path."""
    return lags[projection.target] - lags[projection.source] + projection.delay_steps - 1


def split_delay(projection: Projection, lags: Lags) -> tuple[int, int]:
    """Of the extra delay, the steps that Lava's synapses hold, and those left to a process."""
    delay = extra_delay(projection, lags)
    fits = not projection.synapses.is_conv and delay <= MAX_SYNAPTIC_DELAY
    return (delay, 0) if fits else (0, delay)


def needs_gate(projection: Projection, lags: Lags) -> bool:
    """Whether a process must hold its spikes back, or keep them out of the next sample."""
    return bool(projection.delay_steps or split_delay(projection, lags)[1])


def next_power_of_two(steps: int) -> int:
    return 1 << (steps - 1).bit_length()


def reset_interval(scheme: Scheme, n_steps: int) -> int:
    """The steps from the start of one sample to that of the next."""
    return next_power_of_two(n_steps) if scheme.layout.get(POWER_OF_TWO_RESET) else n_steps


def pad_with_silence(inputs: np.ndarray, n_steps: int, interval: int) -> np.ndarray:
    """``(interval, batch, ...)`` from ``n_steps`` of input, or from one step that is held."""
    held = np.broadcast_to(inputs, (n_steps, *inputs.shape[1:]))
    if interval == n_steps:
        return held
    return np.concatenate([held, np.zeros((interval - n_steps, *held.shape[1:]), held.dtype)])


def _loop_behind(name: Source, slowest: dict[Source, Projection]) -> list[Projection]:
    """The loop that is met by following each population's slowest input back from ``name``."""
    path: list[Projection] = []
    while slowest[name] not in path:
        path.append(slowest[name])
        name = slowest[name].source
    return path[path.index(slowest[name]) :][::-1]


def _too_short(loop: list[Projection]) -> DoesNotFitError:
    names = " to ".join(f"'{each.source}'" for each in (*loop, loop[0]))
    delay = sum(each.delay_steps for each in loop)
    return DoesNotFitError(
        f"Layer '{loop[0].source}': the loop from {names} has {len(loop)} connections, each of "
        f"which takes a step on Loihi, and a delay of only {delay}. Train it with delays that add "
        f"up to {len(loop)} steps, or export it as it is with --target onnx."
    )
