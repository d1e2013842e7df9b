"""What Lava's simulator lets pass, and a real Loihi 2 does not. docs/lava.md has the evidence."""

from __future__ import annotations

from hardware_models.loihi.timing import (
    needs_gate,
    next_power_of_two,
    pipeline_lags,
    reset_interval,
)
from hardware_models.network import Network
from hardware_models.quantized import Scheme

LONGEST_REPORTED_INTERVAL = 256  # a comment in ml_genn_netx's examples/shd.py
COMPILER = (
    "Lava is archived, and its compiler for Loihi 2 was never public: it comes from Intel, with "
    "access to a chip. No export of this toolkit has run on one."
)


def obstacles(network: Network, scheme: Scheme, n_steps: int) -> dict[str, str]:
    """A sentence or two for each kind that applies. The network may still be in floats."""
    found = {
        "reset_interval": _reset_interval(reset_interval(scheme, n_steps)),
        "cpu_processes": _cpu_processes(network),
        "microcode": _microcode(network),
        "compiler": COMPILER,
    }
    return {kind: text for kind, text in found.items() if text}


def _reset_interval(interval: int) -> str:
    padded = next_power_of_two(interval)
    sentences = []
    if padded != interval:
        sentences.append(
            f"The reset interval is {interval:,} steps, and Loihi 2 needs a power of two. Export "
            f"for lava or netx with --power-of-two-reset: it pads each sample to {padded:,} steps, "
            "with the same spikes."
        )
    if padded > LONGEST_REPORTED_INTERVAL:
        sentences.append(
            f"A reset interval of {padded:,} steps may be too long: one report puts the limit at "
            f"{LONGEST_REPORTED_INTERVAL}."
        )
    return " ".join(sentences)


def _cpu_processes(network: Network) -> str:
    lags = pipeline_lags(network)
    processes = []
    if gated := [str(each) for each in network.projections if needs_gate(each, lags)]:
        processes.append(f"SampleGate, for the delayed spikes {' and '.join(gated)}")
    last = network.output.neurons
    # A programmable readout sends its own voltage.
    if not last.spiking and not last.features_once_rounded():
        processes.append(f"VoltageProbe, for the voltages of '{network.output.name}'")
    if not processes:
        return ""
    return (
        "These processes run only on a CPU, which the chip would wait for at every step: "
        f"{'; '.join(processes)}."
    )


def _microcode(network: Network) -> str:
    features = {each.name: each.neurons.features_once_rounded() for each in network.populations}
    named = [f"'{name}' ({', '.join(beyond)})" for name, beyond in features.items() if beyond]
    if not named:
        return ""
    return (
        "These layers need the chip's programmable neuron, whose microcode you must write: "
        f"{'; '.join(named)}."
    )
