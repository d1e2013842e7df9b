"""Teach a network to answer one spike raster with another, each spike at its exact step.

python examples/learn_sequence.py [--rule tsslbp|pure|surrogate] [--target raster.npy]
"""

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure

from tssl_deploy import Neuron, SpikingLinear, kernel_loss

N_INPUTS, N_HIDDEN, INPUT_RATE = 100, 500, 0.1


def spiral(gap_steps: int = 4, n_steps: int = 120, n_neurons: int = 40) -> torch.Tensor:
    """A raster of (steps, neurons) in which a misplaced spike is easy to see.

    Just after a spike, the authors' rule can move a spike but not create one. So a neuron's
    spikes are kept ``gap_steps`` apart.
    """
    turn = torch.linspace(0.15, 1, 200)
    steps = (n_steps - 6) * (1 + turn * torch.cos(15 * turn)) / 2 + 5
    neurons = (n_neurons - 1) * (1 + turn * torch.sin(15 * turn)) / 2
    raster = torch.zeros(n_steps, n_neurons)
    for step, neuron in sorted(torch.stack([steps, neurons], 1).round().long().tolist()):
        if not raster[step - gap_steps + 1 : step, neuron].any():
            raster[step, neuron] = 1
    return raster


def learn(target: torch.Tensor, rule: str, updates: int, seed: int) -> torch.Tensor:
    """The network's raster after training on a frozen random input."""
    torch.manual_seed(seed)
    inputs = (torch.rand(len(target), 1, N_INPUTS) < INPUT_RATE).float()
    neuron = Neuron(tau_m=3, tau_s=2, rule=rule)
    network = torch.nn.Sequential(
        SpikingLinear(N_INPUTS, N_HIDDEN, neuron=neuron, weight_scale=3),
        SpikingLinear(N_HIDDEN, target.shape[1], neuron=neuron),
    )
    optimizer = torch.optim.AdamW(network.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in range(updates):
        loss = kernel_loss(network(inputs), target[:, None], neuron.tau_s)
        if loss == 0:
            break
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimizer.step()
        schedule.step()
    return network(inputs).detach()[:, 0]


def plot(target: torch.Tensor, result: torch.Tensor, path: str) -> None:
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    axes.scatter(*target.nonzero().T, s=50, facecolors="none", edgecolors="C0", label="target")
    axes.scatter(*result.nonzero().T, s=8, color="C1", label="learned")
    axes.set(xlabel="step", ylabel="output neuron")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rule", default="tsslbp", choices=["tsslbp", "pure", "surrogate"])
    parser.add_argument("--target", help="a .npy file of 0 and 1, as (steps, neurons)")
    parser.add_argument("--gap", type=int, default=4, choices=range(1, 7), help="of the spiral")
    parser.add_argument("--updates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", "-o", default="sequence.png")
    given = parser.parse_args()

    target = torch.tensor(np.load(given.target)).float() if given.target else spiral(given.gap)
    result = learn(target, given.rule, given.updates, given.seed)
    plot(target, result, given.output)
    hits = int((result * target).sum())
    print(
        f"{hits} of {int(target.sum())} target spikes at their exact steps, "
        f"{int(result.sum()) - hits} extra. Plot: {given.output}"
    )


if __name__ == "__main__":
    main()
