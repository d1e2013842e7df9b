"""Sets a training run up: data, validation split, initial model, and the state to resume."""

from __future__ import annotations

import logging
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hardware_models.errors import TsslError
from hardware_models.yaml_file import did_you_mean
from tssl_deploy.config import Config, Settings, load_config, with_settings
from tssl_deploy.config.building import build_model, data_source, target_arithmetic
from tssl_deploy.config.training_data import adopt_input, count_outputs, read_training_data
from tssl_deploy.data import Split
from tssl_deploy.designs import get_design
from tssl_deploy.devices import choose_device, choose_precision, repeatable
from tssl_deploy.model import Model
from tssl_deploy.nn.base import GraphModule
from tssl_deploy.nn.kernels.dynamics import RULES
from tssl_deploy.nn.spiking_network import SpikingNetwork
from tssl_deploy.sources import load_model
from tssl_deploy.training import fine_tuning
from tssl_deploy.training.distributed import join_world
from tssl_deploy.training.outputs import check_outputs, prepare_to_replace
from tssl_deploy.training.state import TrainingState, earlier_identity, metrics_path, state_path
from tssl_deploy.training.trainer import Trainer

logger = logging.getLogger(__name__)

VALIDATION_SHARE, MAX_VALIDATION_SAMPLES = 0.1, 5000


def train(
    config: Config | Mapping[str, Any] | str | Path | None = None,
    output: str | Path | None = None,
    *,
    data: Any = None,
    init: Model | str | Path | None = None,
    resume: bool = False,
    device: str | None = None,
    **settings: Any,
) -> Model:
    """Train a network, and give the epoch that did best on held-out training samples.

    Args:
        config: A YAML file or a dictionary. It may be left out with ``init``, which is then
            fine-tuned as it is.
        output: Where to write the model. The metrics and the state to resume from go beside it.
            Only the files of an earlier run are replaced.
        data: A file, a folder or samples in memory, instead of the config's ``data_path``.
        init: A model, or its file, whose weights to start from.
        resume: Go on from the last finished epoch of an earlier run with this ``output``.
        settings: Replace keys of the config's ``Network`` section, as in ``epochs=5``.
    """
    config = None if config is None else load_config(config)
    if isinstance(init, str | Path):
        init = load_model(init, config, data=data)
    if init is not None and not isinstance(init, Model):
        raise TsslError(f"init is a {type(init).__name__}. Pass a Model, or the path of one.")
    if config is None:
        if init is None:
            raise TsslError("There is nothing to train. Give a config, or a model with --init.")
        config = fine_tuning.config_for(init)
    design = get_design(target_arithmetic(with_settings(config, **settings)))
    if design:
        config = design.adapt_config(config)
    config = with_settings(config, **settings)
    if init is not None and config.network.fold_batch_norm:
        # Normalizing a trained network afresh would undo what it has learned.
        config = with_settings(config, fold_batch_norm=False, bias=True)
    _check_trainable(config)
    path = None if output is None else Path(output).expanduser()
    inputs = (Path(config.place()), init.path if init else None)
    if path:
        check_outputs(path, inputs)
    chosen_device = choose_device(device)
    earlier = earlier_identity(path) if path and resume else {}
    if config.network.precision == "auto":  # a resumed run keeps its own, on any machine
        precision = earlier.get("precision") or choose_precision(chosen_device)
        config = with_settings(config, precision=precision)
    # The input takes no scale from the data in a chip's own design, or in an old run that goes on.
    predates_standardize = bool(earlier) and "standardize" not in earlier
    unscaled = design is not None or predates_standardize
    found = read_training_data(config, data, init, unscaled=unscaled)
    config, training, validation = found.config, found.training, found.validation
    if validation is None:
        training, validation = hold_out(training, config.network.validation)

    torch.manual_seed(config.network.seed)
    model = _initial_model(config, training, init)
    adopt_input(model, training, init)
    model.network.to(chosen_device)
    n_classes = _count_outputs(model, training)
    _check_data(config, training, n_classes)
    model.calibrate_on(training)
    rule = _rule_in_use(model, config.network)
    with join_world(chosen_device) as world, repeatable(chosen_device):
        if world.is_leader:
            logger.info("Input: %s.", model.input_summary)
            if rule != config.network.rule:
                logger.info(
                    "Rule: bounded TSSL-BP, since the authors' form would explode through a loop, "
                    "or over this many steps with reset by subtraction."
                )
        resume_from = path if resume and world.is_leader else None
        state = _initial_state(config, model, training, resume_from)
        if path and world.is_leader:
            _check_writable(state, path)
        with _normalized(model, config.network.fold_batch_norm):
            trainer = Trainer(model, config.network, training, validation, world, n_classes)
            trainer.is_fine_tuning = not config.layers
            trainer.fit(world.from_leader(state), path)
        model.training["rule"] = rule
        if config.network.target and not design:
            model = model.quantize()
        if path and world.is_leader:
            prepare_to_replace(path, inputs)
            model.save(path)
    return model


def hold_out(split: Split, validation: float | None) -> tuple[Split, Split]:
    """Training and validation samples. The division is the same for every seed.

    Args:
        validation: A share if below 1, else a count. None takes a tenth, at most 5,000.
    """
    if validation is None:
        validation = min(int(VALIDATION_SHARE * len(split)), MAX_VALIDATION_SAMPLES)
    count = round(validation * len(split) if validation < 1 else validation)
    if count >= len(split):
        raise TsslError(
            f"'validation' holds out {count:,} of {len(split):,} samples, which leaves none. "
            "Lower it."
        )
    order = np.random.default_rng(0).permutation(len(split))
    return split.subset(np.sort(order[count:])), split.subset(np.sort(order[:count]))


@contextmanager
def _normalized(model: Model, is_wanted: bool) -> Iterator[None]:
    """Batch normalization inside the block, and plain weights and biases after it."""
    if not (is_wanted and isinstance(model.network, SpikingNetwork)):
        yield
        return
    model.network.add_norms()
    yield
    model.network.fold_norms()


def _check_trainable(config: Config) -> None:
    settings = config.network
    if config.training_only:
        raise TsslError(config.training_only[0])
    if settings.rule not in RULES:
        raise TsslError(
            f"{config.place()}: cannot train with the rule '{settings.rule}'."
            f"{did_you_mean(settings.rule, RULES)} Pass --rule with one of {', '.join(RULES)}."
        )
    if settings.target_train and len(settings.target_train) != settings.n_steps:
        raise TsslError(
            f"{config.place()}: 'target_train' has {len(settings.target_train)} steps, and "
            f"'n_steps' is {settings.n_steps}. Make the two equal."
        )
    if settings.weight_bits != 8 and (not settings.target or get_design(target_arithmetic(config))):
        raise TsslError(f"{settings.weight_bits} weight bits need --target lava. Add it.")
    if settings.optimizer == "muon" and not config.layers:
        raise TsslError(
            f"{config.place()} has no config, so its weights of 0 must stay 0, and Muon would "
            "fill them. Leave out 'optimizer'."
        )
    if settings.fold_batch_norm and settings.target:
        raise TsslError(
            f"{config.place()}: 'fold_batch_norm' trains in float, and the target is "
            f"{settings.target}. Train without a target first, then pass that model as --init."
        )


def _initial_model(config: Config, training: Split, init: Model | None) -> Model:
    if init and not config.layers:
        return fine_tuning.starting_model(init, config.network, training)
    if design := get_design(target_arithmetic(config)):
        network, interface = design.build(config, training, init)
        return Model(network, interface, data_source(config), config=config.to_dict())
    model = build_model(config, training)
    if init is not None:
        _copy_weights(init, model)
    return model


def _copy_weights(init: Model, model: Model) -> None:
    """Copy from ``init`` layer by layer, so that the config may add dropout or biases."""

    def weighted(owner: Model) -> list[Any]:
        return [layer for layer in owner.network.modules() if hasattr(layer, "weight")]

    def weight_shapes(owner: Model) -> list[tuple[int, ...]]:
        return [each.synapses.weight.shape for each in owner.network.outline().projections]

    def wiring(owner: Model) -> list[tuple[int | None, int]]:
        """Each projection's two ends, by their places, since the config may rename layers."""
        network = owner.network.outline()
        place: dict[Any, int] = {each.name: at for at, each in enumerate(network.populations)}
        return [(place.get(each.source), place[each.target]) for each in network.projections]

    found, wanted = weight_shapes(init), weight_shapes(model)
    if init.network.kind != model.network.kind or found != wanted:
        raise TsslError(
            f"--init has a {init.network.kind} network with weights of {found}, and the config "
            f"describes {wanted}. Use the config that the model was trained with, or none."
        )
    if wiring(init) != wiring(model):
        raise TsslError(
            "--init has other loops or skips than the config describes. Use the config that the "
            "model was trained with, or none."
        )
    for source, layer in zip(weighted(init), weighted(model), strict=True):
        extra = layer.load_state_dict(source.state_dict(), strict=False).unexpected_keys
        if extra:
            what, key = ("biases", "bias") if "bias" in extra else ("time constants", "learn_tau")
            raise TsslError(
                f"--init has learned {what}, and the config has none. Add '{key}: true'."
            )
    if isinstance(init.network, SpikingNetwork) and isinstance(model.network, SpikingNetwork):
        model.network.skip_weights.load_state_dict(init.network.skip_weights.state_dict())


def _rule_in_use(model: Model, settings: Settings) -> str:
    """``tsslbp`` takes its bounded form by itself where it has to."""
    network, n_steps = model.network, settings.n_steps
    if settings.augment and settings.augment.time_crop:
        n_steps = min(n_steps, settings.augment.time_crop)
    is_bounded = isinstance(network, GraphModule) and "bounded" in network.rules(n_steps)
    return "bounded" if is_bounded else settings.rule


@torch.no_grad()
def _count_outputs(model: Model, training: Split) -> int:
    one_sample = model.encode(training.subset(slice(1)).read())
    model.network.eval()
    return model.network(one_sample).shape[2]


def _check_data(config: Config, training: Split, n_classes: int) -> None:
    assert training.labels is not None
    if training.task == "regression":
        if (count := count_outputs(training)) != n_classes:
            raise TsslError(
                f"The data has {count} real value(s) to regress, and the network has {n_classes} "
                f"outputs. Set n_class and the last layer's size to {count}."
            )
    elif training.labels.max() >= n_classes:
        raise TsslError(
            f"The data has the label {training.labels.max()}, and the network has {n_classes} "
            f"outputs. Set n_class and the last layer's size to {training.labels.max() + 1}."
        )


def _initial_state(
    config: Config, model: Model, training: Split, resume_from: Path | None
) -> TrainingState:
    stored = config.to_dict()
    settings = stored.pop("network")
    identity = settings | stored
    identity["layers"] = list(stored["layers"].items())  # as a list, their order counts
    del identity["epochs"]  # a finished run may be given more
    fingerprints = (np.asarray(part).tobytes() for part in (training.labels, model.calibration))
    identity["data"] = zlib.crc32(b"".join(fingerprints))
    if resume_from and state_path(resume_from).exists():
        state = TrainingState.load(resume_from, identity)
        logger.info("Resuming after epoch %d.", len(state.history))
        return state
    if resume_from:
        logger.info("No epoch has finished yet, so training starts from the beginning.")
    return TrainingState(identity)


def _check_writable(state: TrainingState, output: Path) -> None:
    """Fail now rather than after the first epoch."""
    if state.history or not metrics_path(output).exists():
        state.write_metrics(output)
