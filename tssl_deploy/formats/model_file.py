"""The ``model.pt`` format: tensors and plain data only, so that ``weights_only=True`` loads it."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from exporters.interface import Interface
from hardware_models.arithmetics import get_formats
from hardware_models.errors import TsslError
from hardware_models.limits import MAX_STEPS, MAX_WEIGHTS, check_limit
from hardware_models.quantized import Quantized, Scheme
from tssl_deploy.data import DataSource
from tssl_deploy.designs import get_design
from tssl_deploy.formats.migrations import upgrade_model, v1_integers
from tssl_deploy.formats.torch_file import check_format, write_torch_file
from tssl_deploy.nn.base import SpikingModule
from tssl_deploy.nn.imported_network import ImportedNetwork
from tssl_deploy.nn.plain_data import network_from_data, network_to_data
from tssl_deploy.nn.spiking_network import SpikingNetwork
from tssl_deploy.provenance import Provenance
from tssl_deploy.quantization.summary import LayerSummary

FORMAT, VERSION = "tssl-model", 2
MODULE_TYPES: dict[str, type[SpikingModule]] = {
    module.kind: module for module in (SpikingNetwork, ImportedNetwork)
}
MAX_CALIBRATION_BYTES = 2**30


def write_model(fields: Mapping[str, Any], path: Path) -> None:
    """``fields`` are those of a :class:`Model`."""
    module, calibration, integers = fields["network"], fields["calibration"], fields["integers"]
    weights = module.state_dict()
    check_finite(weights, f"The model for {path}")
    content = {
        "format": FORMAT,
        "version": VERSION,
        "kind": module.kind,
        "architecture": module.architecture(),
        "weights": {key: value.cpu().contiguous() for key, value in weights.items()},
        "interface": fields["interface"].to_dict(),
        "source": asdict(fields["source"]),
        "calibration": None if calibration is None else _pack_samples(calibration),
        "config": fields["config"],
        "training": fields["training"],
        "origin": fields["origin"],
        "provenance": asdict(fields["provenance"]) if fields["provenance"] else None,
        "integers": None if integers is None else _integers_to_data(integers),
        "quantization": [asdict(summary) for summary in fields["quantization"]],
    }
    write_torch_file(content, path)


def model_fields(content: Any, path: Path) -> dict[str, Any]:
    """The arguments of a :class:`Model`, from a file of any version."""
    check_format(content, FORMAT, VERSION, path)
    try:
        check_finite(content["weights"], "The model")
        if content["version"] == 1:
            content = upgrade_model(content)
        module = _module(content)
        interface = Interface.from_dict(content["interface"])
        check_limit("The number of steps", interface.n_steps, MAX_STEPS, "Use fewer.")
        if interface.n_steps < 1:
            raise ValueError(f"{interface.n_steps} steps")
        module.outline()  # refuses layers that do not chain, or are too large
        calibration, provenance = content["calibration"], content.get("provenance")
        return {
            "network": module,
            "interface": interface,
            "source": DataSource(**content["source"]),
            "calibration": None if calibration is None else _unpack_samples(calibration),
            "config": content["config"],
            "training": content["training"],
            "integers": _integers(content, module, interface),
            "quantization": tuple(LayerSummary(**each) for each in content["quantization"]),
            "origin": content["origin"],
            "provenance": Provenance(**provenance) if provenance else None,
            "path": path.absolute(),
        }
    except TsslError as error:
        raise TsslError(f"{path}: {error}") from error
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError, zlib.error) as error:
        problem = " ".join(repr(error).split())[:200]
        raise TsslError(f"{path} is damaged: {problem}. Copy it again, or train again.") from error


def check_finite(weights: dict[str, Tensor], owner: str) -> None:
    total = sum(weight.numel() for weight in weights.values())
    check_limit(f"{owner}: the number of weights", total, MAX_WEIGHTS, "Use a smaller network.")
    for name, weight in weights.items():
        if count := int((~weight.isfinite()).sum()):
            raise TsslError(
                f"{owner} has {count:,} NaN or infinite values in '{name}'. "
                "Train it again, with a lower learning rate."
            )


def _module(content: dict[str, Any]) -> SpikingModule:
    design = get_design(content["kind"])
    module_type = design.module_type if design else MODULE_TYPES[content["kind"]]
    architecture = content["architecture"]
    if module_type is SpikingNetwork:
        with torch.device("meta"):  # spend no memory until the sizes agree with the stored weights
            empty = module_type.from_architecture(architecture)
            empty.load_state_dict(content["weights"], assign=True)
    with torch.random.fork_rng(devices=[]):  # loading leaves the caller's random numbers alone
        network = module_type.from_architecture(architecture)
    network.load_state_dict(content["weights"])
    return network.eval()


def _pack_samples(samples: np.ndarray) -> dict[str, Any]:
    packed = bytearray(zlib.compress(samples.tobytes()))
    return {
        "shape": samples.shape,
        "dtype": samples.dtype.name,
        "zlib": torch.frombuffer(packed, dtype=torch.uint8),
    }


def _unpack_samples(packed: dict[str, Any]) -> np.ndarray:
    size = math.prod(packed["shape"]) * np.dtype(packed["dtype"]).itemsize
    check_limit("The calibration samples' size", size, MAX_CALIBRATION_BYTES, "Keep fewer.")
    raw = zlib.decompressobj().decompress(packed["zlib"].numpy().tobytes(), max(size, 1))
    return np.frombuffer(bytearray(raw), packed["dtype"]).reshape(packed["shape"])


def _integers_to_data(integers: Quantized) -> dict[str, Any]:
    return {
        "network": network_to_data(integers.network, with_weights=True),
        "scheme": asdict(integers.scheme),
    }


def _integers(
    content: dict[str, Any], module: SpikingModule, interface: Interface
) -> Quantized | None:
    is_version_1 = content["version"] == 1
    stored = content["loihi" if is_version_1 else "integers"]
    if not stored:
        return None
    if is_version_1:
        integers = v1_integers(stored, module.outline(), interface.encoder.scale)
    else:
        integers = Quantized(network_from_data(stored["network"]), Scheme(**stored["scheme"]))
    scheme = integers.scheme
    get_formats(scheme.arithmetic).check(integers.network, scheme.weight_bits)
    if scheme.input_scale != interface.encoder.scale:
        raise ValueError("the encoder and the integers have different scales")
    return integers
