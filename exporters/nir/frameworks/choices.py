"""What a NIR file cannot say about a neuron, as users write it: ``[LAYER.]KEY=VALUE``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from exporters.nir.neurons import SteppedNeurons
from hardware_models.errors import TsslError
from hardware_models.yaml_file import did_you_mean

Value = str | float | bool | None
Choices = Mapping[str, Value]


def _reset(text: str) -> str:
    if text not in ("zero", "subtract", "none"):
        raise ValueError(text)
    return text


def _switch(text: str) -> bool:
    return {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}[text]


def _number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _number_or_none(text: str) -> float | None:
    return None if text == "none" else _number(text)


_SWITCH = (_switch, "true or false")
COMMON_KEYS: dict[str, tuple[Callable[[str], Value], str]] = {
    "reset": (_reset, "zero, subtract or none"),
    "reset_to": (_number, "a number"),
    "floor": (_number_or_none, "a number, or none"),
    "max_spikes": (int, "a whole number"),
    "refractory_steps": (int, "a whole number"),
    "fires_at_threshold": _SWITCH,
    "spiking": _SWITCH,
}
# The others belong to one framework each.
KEYS = COMMON_KEYS | {"reset_delay": _SWITCH, "norm_input": _SWITCH, "taus_times_dt": _SWITCH}


def split_settings(settings: Iterable[str]) -> dict[str, str]:
    """From the words of ``--neuron``."""
    pairs = {}
    for setting in settings:
        key, equals, value = setting.rpartition("=")
        if not equals:
            raise TsslError(f"--neuron is '{setting}'. Write KEY=VALUE, as in reset=subtract.")
        pairs[key.strip()] = value
    return pairs


def parse_choice(key: str, value: object) -> Value:
    if key not in KEYS:
        raise TsslError(
            f"--neuron has no key '{key}'.{did_you_mean(key, KEYS)} Use {', '.join(KEYS)}."
        )
    parse, allowed = KEYS[key]
    try:
        return parse(str(value).strip().lower())
    except (KeyError, ValueError):
        raise TsslError(f"--neuron {key} is '{value}'. Write {allowed}.") from None


def choices_text(choices: Choices) -> str:
    return ", ".join(f"{key}={str(value).lower()}" for key, value in choices.items())


def with_choices(stepped: SteppedNeurons, choices: Choices) -> SteppedNeurons:
    """Apply the common keys. A readout has no use for any but the floor."""
    values, ones = dict(stepped.parameters), np.ones_like(stepped.gain)
    if "floor" in choices:
        values.pop("floor", None)
        if choices["floor"] is not None:
            values["floor"] = ones * choices["floor"]
    if not (stepped.spiking and choices.get("spiking", True)):
        for name in ("reset_to", "reset_by", "max_spikes", "refractory_steps"):
            values.pop(name, None)
        return SteppedNeurons(values | {"threshold": ones * math.inf}, stepped.gain, spiking=False)
    for name in ("reset_to", "max_spikes", "refractory_steps"):
        if name in choices:
            values[name] = ones * choices[name]
    if choices.get("reset") == "zero":
        values.pop("reset_by", None)
    elif "reset" in choices:
        values["reset_by"] = values["threshold"] if choices["reset"] == "subtract" else 0 * ones
    inclusive = choices.get("fires_at_threshold", stepped.fires_at_threshold)
    return replace(stepped, parameters=values, fires_at_threshold=bool(inclusive))


def starting_at(stepped: SteppedNeurons, voltage: np.ndarray) -> SteppedNeurons:
    """For neurons that start at ``voltage``. Measured from there, they start at 0 as ours do."""
    if not (stepped.spiking and voltage.any()):
        return stepped
    values = dict(stepped.parameters)
    bias = values["bias"] - (1 - values["voltage_keep"]) * voltage
    values["bias"] = np.where(np.isclose(bias, 0, atol=1e-7 * np.abs(voltage).max()), 0, bias)
    for name in values.keys() & {"threshold", "reset_to", "floor"}:
        values[name] = values[name] - voltage
    return replace(stepped, parameters=values)
