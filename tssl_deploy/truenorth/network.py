"""A chain of ternary layers that ends in voting neurons."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from hardware_models.network import INPUT, Network, Projection
from hardware_models.quantized import Quantized
from hardware_models.truenorth.profile import Profile
from hardware_models.truenorth.program import NAME, Program
from tssl_deploy.nn.base import ChipModule
from tssl_deploy.nn.kernels.dynamics import Rule
from tssl_deploy.nn.neuron import Reset, held_steps
from tssl_deploy.truenorth.layer import TernaryLayer
from tssl_deploy.truenorth.wiring import Wiring

VOTE_BITS = 15  # the fractional bits of what one vote counts for


class TrueNorthNetwork(ChipModule):
    """Maps input spikes to the share of each class's voting neurons that fire at each step.

    Attributes:
        votes: Neighbouring neurons of the last layer that stand for one class.
        sample: One input's spikes, ``(steps, inputs)``. An export gives it to RANC as packets.
    """

    kind = NAME
    sample: Tensor

    def __init__(
        self,
        wirings: Mapping[str, Wiring],
        n_classes: int,
        n_steps: int,
        reset: Reset,
        rule: Rule,
        profile: Profile,
    ) -> None:
        super().__init__()
        self.stack = [TernaryLayer(name, w, reset, rule, profile) for name, w in wirings.items()]
        self.layers = nn.ModuleList(self.stack)
        self.n_classes, self.n_steps, self.profile = n_classes, n_steps, profile
        self.input_shape = self.stack[0].wiring.input_shape
        self.votes = self.stack[-1].wiring.channels // n_classes
        sample = torch.zeros(n_steps, math.prod(self.input_shape), dtype=torch.bool)
        self.register_buffer("sample", sample)

    def forward(self, inputs: Tensor, *, n_steps: int | None = None) -> Tensor:
        steps = n_steps or held_steps(inputs, self.n_steps)
        batch = inputs.shape[1]
        spikes = (inputs.flatten(2) != 0).expand(steps, -1, -1).transpose(1, 2).contiguous()
        for layer in self.stack:
            spikes = layer(spikes)
            if self.recorded is not None:
                self.recorded[layer.name] = spikes.transpose(1, 2).unflatten(2, layer.wiring.shape)
        tally = spikes.view(steps, self.n_classes, self.votes, batch).sum(2).transpose(1, 2)
        # 1 / votes, cut to few bits, keeps sums over time exact: equal tallies stay tied.
        return tally * (math.ceil(2**VOTE_BITS / self.votes) / 2**VOTE_BITS)

    def after_update(self) -> None:
        for layer in self.stack:
            layer.clamp_latent()

    def program(self) -> Program:
        populations, synapses = zip(*(layer.integer_layer() for layer in self.stack), strict=True)
        names = [population.name for population in populations]
        projections = tuple(map(Projection, [INPUT, *names], names, synapses))
        return Program(
            Network(tuple(self.input_shape), populations, projections),
            {layer.name: layer.wiring.groups for layer in self.stack},
            self.profile,
            self.n_steps,
            self.sample.flatten().nonzero().flatten().tolist(),
        )

    def quantized(self) -> Quantized:
        return self.program().to_quantized()

    def architecture(self) -> dict[str, Any]:
        neuron = self.stack[0].neuron
        return {
            "wirings": {layer.name: asdict(layer.wiring) for layer in self.stack},
            "n_classes": self.n_classes,
            "n_steps": self.n_steps,
            "reset": neuron.reset,
            "rule": neuron.rule,
            "profile": asdict(self.profile),
        }

    @classmethod
    def from_architecture(cls, architecture: dict[str, Any]) -> TrueNorthNetwork:
        wirings = {name: Wiring(**w) for name, w in architecture["wirings"].items()}
        profile = Profile(**architecture["profile"])
        plain = {key: architecture[key] for key in ("n_classes", "n_steps", "reset", "rule")}
        return cls(wirings, profile=profile, **plain)
