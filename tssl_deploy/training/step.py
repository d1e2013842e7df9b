"""One optimizer step. Nothing in it waits for a GPU."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tssl_deploy.config import Settings
from tssl_deploy.nn import losses
from tssl_deploy.nn.base import SpikingModule
from tssl_deploy.nn.function import psc
from tssl_deploy.training.muon import Muon, suits_muon

MAX_GRADIENT_NORM = 1.0


class Failure(NamedTuple):
    """A gradient that was not finite, after ``n_updates`` that were."""

    n_updates: int
    parameters: list[nn.Parameter]
    has_nan: bool


class Update:
    """The authors' update: clip the gradient's norm to 1, then AdamW.

    From the first gradient that is not finite on, no call changes the weights or the optimizer's
    state. :meth:`failure` tells of it.

    Args:
        decays_all: Or else biases and the norms' spreads, which set the firing rates, are spared.
        uses_muon: Muon takes the place of AdamW for the matrices that suit it.
    """

    def __init__(
        self,
        parameters: list[nn.Parameter],
        lr: float,
        weight_decay: float,
        decays_all: bool = True,
        uses_muon: bool = False,
    ) -> None:
        self.parameters = parameters
        self.muon: Muon | None = None
        matrices = [p for p in parameters if uses_muon and suits_muon(p)]
        if matrices:
            self.muon = Muon(matrices, lr, weight_decay)
            parameters = [p for p in parameters if not suits_muon(p)]
        groups: list[dict[str, Any]] = [{"params": parameters}]
        if not decays_all:
            groups = [
                {"params": [p for p in parameters if p.ndim > 1]},
                {"params": [p for p in parameters if p.ndim == 1], "weight_decay": 0},
            ]
        self.optimizer = torch.optim.AdamW(groups, lr, weight_decay=weight_decay, fused=True)
        device = self.parameters[0].device
        self._norms = torch.zeros(len(self.parameters), device=device)
        self._is_sound = torch.ones((), dtype=torch.bool, device=device)
        self._n_updates = torch.zeros((), dtype=torch.int64, device=device)

    def set_lr(self, lr: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = lr
        if self.muon:
            for group in self.muon.param_groups:
                group["lr"] = lr

    def state_dict(self) -> dict[str, Any]:
        state = self.optimizer.state_dict()
        if self.muon:
            state["muon"] = self.muon.state_dict()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state)
        if self.muon:
            self.muon.load_state_dict(state["muon"])

    def __call__(self) -> None:
        gradients = [p.new_zeros(()) if p.grad is None else p.grad for p in self.parameters]
        norms = torch.stack(torch._foreach_norm(gradients))
        self._norms = torch.where(self._is_sound, norms, self._norms)  # those that failed stay
        norm = torch.linalg.vector_norm(self._norms)
        self._is_sound = norm < math.inf
        self._n_updates += self._is_sound  # an `if` would wait for the GPU
        self.optimizer.found_inf = (~self._is_sound).float()  # type: ignore[attr-defined]
        # Fused AdamW divides by grad_scale as it reads the gradients, which saves a pass.
        grad_scale = (norm / MAX_GRADIENT_NORM).clamp(min=1)
        self.optimizer.grad_scale = grad_scale  # type: ignore[attr-defined]
        self.optimizer.step()
        self.optimizer.zero_grad()
        if self.muon:
            self.muon.step(grad_scale, self._is_sound)
            self.muon.zero_grad()

    def failure(self) -> Failure | None:
        """The first gradient that was not finite, if any. Asking waits for the device."""
        if self._is_sound:
            return None
        sizes = self._norms.nan_to_num(nan=math.inf, posinf=math.inf).tolist()
        worst = [p for p, size in zip(self.parameters, sizes, strict=True) if size == max(sizes)]
        return Failure(int(self._n_updates), worst, bool(self._norms.isnan().any()))


class TrainingStep:
    """Forward pass, loss, backward pass and update.

    Args:
        tau_s: The time constant through which the loss sees the output spikes.
        replica: The network inside DistributedDataParallel, if several processes train.
    """

    def __init__(
        self,
        network: SpikingModule,
        settings: Settings,
        tau_s: float,
        replica: nn.Module | None = None,
    ) -> None:
        self.network, self.settings, self.tau_s = network, settings, tau_s
        self.replica = replica or network
        self.reads_voltage = not network.outline().output.neurons.spiking
        self.update = Update(
            list(network.parameters()),
            settings.lr,
            settings.weight_decay,
            decays_all=not settings.fold_batch_norm,
            uses_muon=settings.optimizer == "muon",
        )
        train = settings.target_train or losses.default_train(settings.n_steps)
        device = self.update.parameters[0].device
        self.target_train = torch.tensor(train, dtype=torch.float32, device=device)
        if not settings.target_train:
            # The authors' code filters its train once more than the paper's loss does.
            self.target_train = psc(self.target_train[:, None], tau_s)[:, 0]

    def __call__(
        self, inputs: Tensor, labels: Tensor, lengths: Tensor | None = None, weight: float = 1.0
    ) -> Tensor:
        """Learn from a batch, and give its loss. ``weight`` multiplies the gradient."""
        loss = self.loss(inputs, labels, lengths)
        weighted = loss if weight == 1 else loss * weight
        weighted.backward()
        self.update()
        self.network.after_update()
        return loss.detach()

    def loss(self, inputs: Tensor, labels: Tensor, lengths: Tensor | None = None) -> Tensor:
        settings = self.settings
        in_bfloat16 = settings.precision == "bfloat16"
        layers: dict[str, Tensor] = {}
        self.network.recorded = layers if settings.spike_penalty else None
        try:
            with torch.autocast(inputs.device.type, torch.bfloat16, enabled=in_bfloat16):
                if settings.loss == "current":
                    output = self.replica(inputs, currents=True)
                else:
                    output = self.replica(inputs)
        finally:
            self.network.recorded = None
        loss = self._task_loss(output.float(), labels, lengths)
        hidden_layers = list(layers.values())[:-1]
        for spikes in hidden_layers:
            # Half the squared spike count: its gradient leaves neurons that are silent alone.
            counts = losses.without_padding(spikes.float(), lengths).sum(0)
            loss = loss + settings.spike_penalty / 2 * counts.square().sum()
        return loss

    def _task_loss(self, output: Tensor, labels: Tensor, lengths: Tensor | None) -> Tensor:
        settings, tau_s = self.settings, self.tau_s
        logit_scale, smoothing = settings.logit_scale, settings.label_smoothing
        if settings.loss == "squared":
            return losses.squared_loss(output, labels, lengths)
        if settings.loss == "count":
            desired, undesired = settings.desired_count, settings.undesired_count
            return losses.count_loss(output, labels, tau_s, desired, undesired, lengths)
        if settings.loss == "current":
            return losses.current_loss(output[0], labels, logit_scale, smoothing)
        if settings.loss == "kernel":
            n_steps, _, n_classes = output.shape
            targets = losses.class_targets(labels, n_classes, self.target_train[:n_steps])
            return losses.kernel_loss(output, targets, tau_s, lengths)
        is_by_step = labels.ndim == 2 and not labels.is_floating_point()
        if self.reads_voltage or is_by_step:
            scores = output if self.reads_voltage else psc(output, tau_s)
            return losses.cross_entropy_loss(logit_scale * scores, labels, lengths, smoothing)
        return losses.softmax_loss(output, labels, tau_s, logit_scale, smoothing, lengths)
