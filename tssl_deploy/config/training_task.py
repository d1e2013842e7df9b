"""What the training labels ask of a network, and the readout and loss that follow from it."""

from __future__ import annotations

from dataclasses import replace

from exporters.interface import Readout, describe_task
from hardware_models.errors import TsslError
from tssl_deploy.config.building import target_arithmetic
from tssl_deploy.config.reader import with_settings
from tssl_deploy.config.schema import Config
from tssl_deploy.data import Split
from tssl_deploy.data.targets import target_moments
from tssl_deploy.designs import get_design
from tssl_deploy.model import Model

SPIKE_LOSSES = ("kernel", "count", "current")  # each judges a whole sample's class by its spikes


def with_task(config: Config, split: Split, init: Model | None) -> Config:
    """The config with its ``task``, ``readout`` and ``loss``, each checked against the labels."""
    settings, place = config.network, config.place()
    is_regression, asked = split.task == "regression", describe_task(split.task, split.by_step)
    if settings.task not in (None, split.task):  # as for a split that was read beforehand
        raise TsslError(
            f"{place}: 'task' is {settings.task}, and the data was read as {asked}. "
            "Pass the data's path or its arrays, or leave the key out."
        )
    gives_one_class = not (is_regression or split.by_step)
    if not gives_one_class and get_design(target_arithmetic(config)):
        raise TsslError(
            f"{place}: the data has {asked}, and a network for {settings.target} gives only a "
            "class for each sample. Use --target lava, or no target."
        )
    readout = settings.readout
    if init and not (readout and config.layers):
        readout = "spikes" if init.network.outline().output.neurons.spiking else "voltage"
    readout = readout or ("spikes" if gives_one_class else "voltage")
    if is_regression and readout == "spikes":
        raise TsslError(
            f"{place}: the data has {asked}, which output spikes cannot give. Write "
            "'readout: voltage', or give classes as the labels."
        )
    suitable: tuple[str, ...] = ("squared",) if is_regression else ("softmax",)
    if gives_one_class and readout == "spikes":
        suitable = (*SPIKE_LOSSES, "softmax")
    loss = settings.loss if "loss" in settings.model_fields_set else suitable[0]
    if loss not in suitable:
        hint = ""
        if is_regression and settings.task is None:
            hint = " Labels with fractions ask for 'task: regression'."
        elif loss == "squared":
            hint = " To regress whole numbers, write 'task: regression'."
        raise TsslError(
            f"{place}: 'loss' is {loss}, which does not suit {asked} from the output's {readout}. "
            f"Write 'loss: {suitable[0]}', or leave the key out.{hint}"
        )
    if settings.mixup and is_regression and not split.by_step:
        raise TsslError(f"{place}: 'mixup' blends classes, and the data has none. Leave it out.")
    return with_settings(config, task=split.task, readout=readout, loss=loss)


def readout_for(readout: Readout, training: Split, init: Model | None = None) -> Readout:
    """A readout for the training labels. Values keep the scale that ``init`` has learned."""
    readout = replace(readout, task=training.task, by_step=training.by_step)
    if not readout.is_regression:
        return readout
    if init and init.interface.readout.is_regression:
        return replace(readout, mean=init.interface.readout.mean, std=init.interface.readout.std)
    mean, std = target_moments(training, "The training data")
    return replace(readout, mean=mean, std=std)
