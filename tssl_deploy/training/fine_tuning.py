"""Training that starts from a model and has no config, as for another framework's network."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import torch

from exporters.targets import get_target
from hardware_models.arithmetics import get_arithmetic, get_formats
from hardware_models.errors import TsslError
from hardware_models.fixed_point.preparation import prepare
from hardware_models.network import Network
from hardware_models.quantized import Quantized
from tssl_deploy.config import Config, Settings, with_settings
from tssl_deploy.data import Split
from tssl_deploy.model import Model
from tssl_deploy.nn.base import GraphModule
from tssl_deploy.nn.imported_network import ImportedNetwork
from tssl_deploy.quantization.search import class_scores

EPOCHS = 10
LR_SHARE = 0.2  # of the rate that a model was trained with here
LR_PER_WEIGHT = 0.002  # for any other: of the size of its weights
TYPICAL_MARGIN = 3.0  # in logits, between a sample's best two classes
_INSIDE_STEP = 0.49  # of a step between weights: as far as rounding surely leads back


def config_for(model: Model) -> Config:
    """A short, gentle run. It has no layers unless the model was trained from a config."""
    place = str(model.path or "The model")
    if model.config is not None:
        config = Config.from_dict(model.config, place)
        epochs, lr = min(config.network.epochs, EPOCHS), LR_SHARE * config.network.lr
        return with_settings(config, epochs=epochs, lr=lr)
    network, readout = model.float_network(), model.interface.readout
    calibration = model.calibration_input()
    scores = np.sort(class_scores(network, calibration, readout))
    if readout.gives_one_class and not network.output.neurons.spiking:
        scores /= calibration.n_steps  # the loss takes the voltage's mean
    best_two = scores[..., -2:]  # or the only one
    margin = float(np.mean(best_two[..., -1] - best_two[..., 0]))
    sizes = [np.sqrt(np.mean(each.synapses.weight**2)) for each in network.projections]
    scheme = model.network.scheme if isinstance(model.network, GraphModule) else None
    settings = Settings(
        n_steps=model.interface.n_steps,
        rule="surrogate",  # as the frameworks train. TSSL-BP's terms grow without bound in a loop
        loss="squared" if readout.is_regression else "softmax",
        logit_scale=float(f"{TYPICAL_MARGIN / (margin or 1):.3g}"),
        epochs=EPOCHS,
        lr=float(f"{LR_PER_WEIGHT * (np.median(sizes) or 1):.3g}"),
        schedule="cosine",
        weight_decay=0,
        weight_bits=scheme.weight_bits if scheme else 8,
        # It has seen any samples that we could hold out, so they would favour the first epoch.
        validation=0,
    )
    return Config.model_construct(network=settings, layers={}, places={"": place})


def starting_model(init: Model, settings: Settings, training: Split) -> Model:
    """A copy that can learn. For a chip it starts as the export would be, and keeps its scales."""
    start = replace(init.without_integers(), network=copy.deepcopy(init.network))
    start.calibrate_on(training)
    network = start.float_network()
    scheme = None
    has_synapse = [each.synapses.weight != 0 for each in network.projections]
    if settings.target:
        arithmetic = get_arithmetic(get_target(settings.target).arithmetic)
        if arithmetic.fixed_point is None:
            raise TsslError(
                f"{arithmetic.title} takes only networks that were designed for it. "
                "Pass a config with the layers, or use --target lava."
            )
        assert isinstance(start.network, GraphModule)
        if start.network.scheme and start.network.scheme.weight_bits != settings.weight_bits:
            start.network.scheme = None  # another width needs other scales
        integers = start.quantize_for(arithmetic.name, settings.weight_bits).integers
        assert integers is not None
        network = _as_rounded(network, integers)
        scheme = replace(integers.scheme.once_prepared(), fine_bias=True)
    module = ImportedNetwork(network, start.interface.n_steps)
    module.scheme, module.rule = scheme, settings.rule  # type: ignore[assignment]
    module.requires_grad_()
    for weight, mask in zip(module.weights, has_synapse, strict=True):
        if not mask.all():  # a grouped or unrolled convolution must not fill up
            kept = torch.from_numpy(mask)
            weight.register_hook(lambda grad, kept=kept: grad * kept.to(grad.device))
    return replace(start, network=module, origin="trained", path=None)


def _as_rounded(network: Network, integers: Quantized) -> Network:
    """The nearest float network that plain rounding turns into these integers.

    Weights that all sat at the middle of their step would all cross to the next at the same time.
    """
    scheme = integers.scheme
    rounded = get_arithmetic(scheme.arithmetic).to_float(integers)
    step = get_formats(scheme.arithmetic).weight_step
    projections = []
    for exact, held in zip(prepare(network, scheme).projections, rounded.projections, strict=True):
        middle = held.synapses.weight
        reach = _INSIDE_STEP * step / scheme.weight_gain(held)
        weight = exact.synapses.weight.clip(middle - reach, middle + reach)
        projections.append(replace(held, synapses=held.synapses.with_weight(weight)))
    return replace(rounded, projections=tuple(projections))
