"""Train spiking networks with TSSL-BP and deploy them spike for spike.

The names below are the public API. Each is imported on first use, so that the command line starts
without PyTorch. Everything in the submodules is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from exporters.streaming import Stream as Stream
    from hardware_models.errors import TsslError as TsslError
    from tssl_deploy.bundle import Bundle as Bundle
    from tssl_deploy.bundle import open_bundle as open_bundle
    from tssl_deploy.estimation import estimate as estimate
    from tssl_deploy.evaluation import evaluate as evaluate
    from tssl_deploy.exporting import export as export
    from tssl_deploy.model import Model as Model
    from tssl_deploy.nn.function import psc as psc
    from tssl_deploy.nn.layers import LeakyReadout as LeakyReadout
    from tssl_deploy.nn.layers import SpikeDropout as SpikeDropout
    from tssl_deploy.nn.layers import SpikingConv2d as SpikingConv2d
    from tssl_deploy.nn.layers import SpikingLinear as SpikingLinear
    from tssl_deploy.nn.layers import SpikingRecurrent as SpikingRecurrent
    from tssl_deploy.nn.layers import SumPool2d as SumPool2d
    from tssl_deploy.nn.losses import count_loss as count_loss
    from tssl_deploy.nn.losses import cross_entropy_loss as cross_entropy_loss
    from tssl_deploy.nn.losses import kernel_loss as kernel_loss
    from tssl_deploy.nn.losses import softmax_loss as softmax_loss
    from tssl_deploy.nn.losses import squared_loss as squared_loss
    from tssl_deploy.nn.neuron import Neuron as Neuron
    from tssl_deploy.nn.spiking_network import SpikingNetwork as SpikingNetwork
    from tssl_deploy.report import write_report as write_report
    from tssl_deploy.sources import load_model as load_model
    from tssl_deploy.sources.custom_training import from_network as from_network
    from tssl_deploy.sources.modules import from_module as from_module
    from tssl_deploy.stepping import Stepper as Stepper
    from tssl_deploy.training import train as train
    from tssl_deploy.verification import verify as verify

_MODULE_OF = {
    "Stream": "exporters.streaming",
    "TsslError": "hardware_models.errors",
    "Bundle": ".bundle",
    "open_bundle": ".bundle",
    "estimate": ".estimation",
    "evaluate": ".evaluation",
    "export": ".exporting",
    "Model": ".model",
    "psc": ".nn.function",
    "LeakyReadout": ".nn.layers",
    "SpikeDropout": ".nn.layers",
    "SpikingConv2d": ".nn.layers",
    "SpikingLinear": ".nn.layers",
    "SpikingRecurrent": ".nn.layers",
    "SumPool2d": ".nn.layers",
    "count_loss": ".nn.losses",
    "cross_entropy_loss": ".nn.losses",
    "kernel_loss": ".nn.losses",
    "softmax_loss": ".nn.losses",
    "squared_loss": ".nn.losses",
    "Neuron": ".nn.neuron",
    "SpikingNetwork": ".nn.spiking_network",
    "write_report": ".report",
    "load_model": ".sources",
    "from_network": ".sources.custom_training",
    "from_module": ".sources.modules",
    "Stepper": ".stepping",
    "train": ".training",
    "verify": ".verification",
}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
