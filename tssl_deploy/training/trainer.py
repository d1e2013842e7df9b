"""The loop over epochs."""

from __future__ import annotations

import copy
import logging
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from exporters.targets import get_target
from hardware_models.errors import TsslError
from hardware_models.network import INPUT, Network
from hardware_models.quantized import Scheme
from tssl_deploy.config import Settings
from tssl_deploy.data import Split
from tssl_deploy.evaluation import evaluate, firing_activity, warn_about
from tssl_deploy.metrics import Metrics
from tssl_deploy.model import Model
from tssl_deploy.nn.base import GraphModule
from tssl_deploy.progress import track
from tssl_deploy.quantization.calibration import choose_scheme
from tssl_deploy.training.batches import TrainingBatches
from tssl_deploy.training.distributed import World
from tssl_deploy.training.divergence import explain_failure
from tssl_deploy.training.state import TrainingState
from tssl_deploy.training.step import TrainingStep

logger = logging.getLogger(__name__)

# New scales round every weight anew, so the old ones stay until they are this far off.
SCALE_DRIFT = 1.15
JUDGED_TRAINING_SAMPLES = 5000


@dataclass
class Trainer:
    """Trains one model.

    Attributes:
        is_fine_tuning: The model keeps its scales. Without validation samples, its epochs are
            judged on training samples.
    """

    model: Model
    settings: Settings
    training: Split
    validation: Split
    world: World
    n_classes: int
    is_fine_tuning: bool = False

    def __post_init__(self) -> None:
        network = self.model.network
        tau_s = self.model.interface.readout.tau_s
        self.step = TrainingStep(network, self.settings, tau_s, self.world.replicate(network))
        self.steps_per_epoch = math.ceil(len(self.training) / self.settings.batch_size)
        self.batches = TrainingBatches(self.model, self.settings, self.n_classes)

    def fit(self, state: TrainingState, output: Path | None) -> None:
        """Train from where ``state`` stands, and leave the best epoch in the model."""
        if state.history:
            self._restore(state.latest)
            self.step.update.load_state_dict(state.optimizer)
        for epoch in range(len(state.history) + 1, self.settings.epochs + 1):
            start = time.perf_counter()
            loss = self.train_epoch(epoch)
            row = {"epoch": epoch, "loss": loss, **self.validate()}
            row["seconds"] = time.perf_counter() - start
            self._record(state, row)
            if output and self.world.is_leader:
                state.save(output)
        self._restore(state.best)
        kept = state.history[state.best_epoch - 1]
        self.model.training = {
            "epochs": len(state.history),
            "best_epoch": state.best_epoch,
            **{key: value for key, value in kept.items() if key.startswith("validation_")},
            "validation_samples": len(self.validation),
            "seconds": sum(row["seconds"] for row in state.history),
        }

    def train_epoch(self, epoch: int) -> float:
        """One pass over the data. Its random numbers depend on the seed and the epoch alone."""
        settings, world, model = self.settings, self.world, self.model
        order = np.random.default_rng([settings.seed, epoch]).permutation(len(self.training))
        rng = np.random.default_rng([settings.seed, epoch, world.rank + 1])
        torch.manual_seed(int(rng.integers(2**63)))
        if settings.target and not self.is_fine_tuning and isinstance(model.network, GraphModule):
            self._fit_scheme(model.network, get_target(settings.target).arithmetic)
        model.network.train()
        total = torch.zeros((), device=model.device)
        steps = range(self.steps_per_epoch)
        for index in track(steps, f"Epoch {epoch}") if world.is_leader else steps:
            whole = order[index * settings.batch_size : (index + 1) * settings.batch_size]
            share = whole[world.rank :: world.size]
            self.step.update.set_lr(self._lr((epoch - 1) * self.steps_per_epoch + index))
            if len(share):  # replicas average their gradients, and the losses are sums
                batch = self.batches.of(self.training.subset(share), rng)
                total += self.step(*batch, weight=world.size)
            else:  # an idle replica must still take the step, and adds nothing
                batch = self.batches.of(self.training.subset(whole[:1]), rng)
                self.step(*batch, weight=0)
            if model.device.type == "cpu" or index == steps[-1]:  # asking would stall a GPU
                self._check_gradients(epoch)
        loss = world.total(total) / len(order)
        if not all(p.isfinite().all() for p in self.step.update.parameters):
            raise TsslError(f"The weights became NaN in epoch {epoch}. Lower 'lr'.")
        return loss

    def _check_gradients(self, epoch: int) -> None:
        if failure := self.step.update.failure():
            place = f"step {failure.n_updates % self.steps_per_epoch + 1} of epoch {epoch}"
            raise TsslError(explain_failure(failure, place, self.model.network, self.settings))

    def _lr(self, step: int) -> float:
        if self.settings.schedule == "constant":
            return self.settings.lr
        done = step / (self.settings.epochs * self.steps_per_epoch)
        return self.settings.lr * (1 + math.cos(math.pi * done)) / 2

    def _fit_scheme(self, module: GraphModule, arithmetic: str) -> None:
        """Follow the weights as they grow, so that they neither clip nor overflow."""
        network, calibration = module.describe(), self.model.calibration_input()
        fresh = choose_scheme(network, calibration, arithmetic, self.settings.weight_bits)
        module.scheme = _steadier(network, module.scheme, self.world.from_leader(fresh))

    def validate(self) -> dict[str, Any]:
        held_out = self.validation if len(self.validation) else None
        activity = firing_activity(self.model, held_out or self.training)
        row = {
            "lr": self.step.update.optimizer.param_groups[0]["lr"],
            **self._columns("validation", self.validation),
        }
        if self.is_fine_tuning and not held_out:
            rows = np.random.default_rng(0).permutation(len(self.training))
            judged = self.training.subset(np.sort(rows[:JUDGED_TRAINING_SAMPLES]))
            row |= self._columns("training", judged)
        for layer in activity:  # a column starts with our word, so that no name becomes a formula
            row[f"firing_rate:{layer.name}"] = layer.firing_rate
            row[f"surrogate_share:{layer.name}"] = layer.surrogate_share
        if self.world.is_leader:
            warn_about(activity, is_imported=self.model.provenance is not None)
        return row

    def _columns(self, part: str, split: Split) -> dict[str, float | None]:
        """The metrics that suit the task. Each process answers its share of the samples."""
        shares = np.array_split(np.arange(len(split)), self.world.size)
        share = split.subset(shares[self.world.rank])
        own_answers = [evaluate(self.model, share).predictions] if len(share) else []
        answers = self.world.gathered(own_answers)
        metrics = Metrics.of(np.concatenate(answers), split.labels) if answers else Metrics()
        readout, names = self.model.interface.readout, ["accuracy"]
        if readout.is_regression:
            names += ["rmse", "r2"]
        elif readout.by_step:
            names.append("all_steps_accuracy")
        return {f"{part}_{name}": getattr(metrics, name) for name in names}

    def _record(self, state: TrainingState, row: dict[str, Any]) -> None:
        part = "training" if "training_accuracy" in row else "validation"
        network, metrics = self.model.network, Metrics.from_columns(row, part)
        state.history.append(row)
        state.latest = {
            "architecture": network.architecture(),
            "weights": copy.deepcopy(network.state_dict()),
        }
        state.optimizer = self.step.update.state_dict()
        merits = (Metrics.from_columns(each, part).merit or 0 for each in state.history)
        if metrics.merit is None or metrics.merit >= max(merits):
            state.best, state.best_epoch = state.latest, row["epoch"]
        if self.world.is_leader:
            score = f", {part} {metrics.figures}" if metrics else ""
            logger.info(
                "Epoch %d of %d: loss %.4f%s, %.1f s",
                row["epoch"],
                self.settings.epochs,
                row["loss"],
                score,
                row["seconds"],
            )

    def _restore(self, snapshot: dict[str, Any]) -> None:
        network = self.model.network
        network.load_state_dict(snapshot["weights"])
        if isinstance(network, GraphModule):
            scheme = snapshot["architecture"]["scheme"]
            network.scheme = None if scheme is None else Scheme(**scheme)


def _steadier(network: Network, old: Scheme | None, new: Scheme) -> Scheme:
    """The new scheme, with the old scale for each layer that has not drifted by ``SCALE_DRIFT``.

    The layers that hear the input share its scale, and so change together.
    """
    if old is None:
        return new

    def has_drifted(name: str) -> bool:
        ratios = [new.weight_gain(each) / old.weight_gain(each) for each in network.into(name)]
        ratios.append(new.scales[name] / old.scales[name])
        return not all(1 / SCALE_DRIFT < ratio < SCALE_DRIFT for ratio in ratios)

    drifted = set(filter(has_drifted, new.scales))
    first_layers = {projection.target for projection in network.out_of(INPUT)}
    input_scale = old.input_scale
    if drifted & first_layers:
        drifted |= first_layers
        input_scale = new.input_scale
    scales = {
        name: scale if name in drifted else old.scales[name] for name, scale in new.scales.items()
    }
    return replace(new, scales=scales, input_scale=input_scale)
