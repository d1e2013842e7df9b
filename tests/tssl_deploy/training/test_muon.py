"""Muon against a singular value decomposition, and against PyTorch's own."""

import copy

import pytest
import torch

import tssl_deploy as td
from tests.support.helpers import relative_error, write_task
from tssl_deploy.training.muon import MOMENTUM, orthogonalize
from tssl_deploy.training.step import Update


@pytest.mark.parametrize("shape", [(20, 300), (300, 20), (64, 64)])
def test_the_directions_stay_and_become_about_equally_large(shape):
    torch.manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    sizes = torch.logspace(0, -2, min(shape))

    seen = left.T @ orthogonalize(1e-4 * left * sizes @ right) @ right.T

    assert seen.diag().min() > 0.67 and seen.diag().max() < 1.21
    assert (seen - seen.diag().diag()).abs().max() < 1e-3


def test_a_gradient_in_one_direction_gains_no_other():
    """Rounding makes a Gram matrix's zero eigenvalues negative, where the iteration diverges."""
    torch.manual_seed(0)
    for gradient in (torch.randn(256, 1) @ torch.randn(1, 4096), torch.ones(1024, 1024)):
        first, second, *_ = torch.linalg.svdvals(orthogonalize(gradient))
        assert 0.67 < first < 1.21 and second < 0.01
    assert not orthogonalize(torch.zeros(16, 16)).any()


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="PyTorch has it from 2.9")
def test_a_kernel_moves_as_its_matrix_does_in_pytorch():
    torch.manual_seed(0)
    start = torch.randn(24, 4, 3, 3) / 10
    ours = torch.nn.Parameter(start.to(memory_format=torch.channels_last, copy=True))
    theirs = torch.nn.Parameter(start.flatten(1).clone())
    update = Update([ours], 0.02, 0.5, uses_muon=True)
    optimizer = torch.optim.Muon([theirs], 0.02, 0.5, MOMENTUM, adjust_lr_fn="match_rms_adamw")
    for size in (0.01, 1, 0.02, 0.01, 5):
        ours.grad = size * torch.randn(start.shape)
        theirs.grad = ours.grad.flatten(1).clone()
        torch.nn.utils.clip_grad_norm_([theirs], 1)
        update()
        optimizer.step()
    moved = (ours - start).flatten(1), theirs - start.flatten(1)
    assert relative_error(*(each.detach() for each in moved)) < 0.03  # theirs is in bfloat16


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_nothing_changes_after_a_gradient_that_is_not_finite(bad):
    weight = torch.nn.Parameter(torch.ones(16, 16))
    update = Update([weight], 0.1, 0.01, uses_muon=True)

    def step(value):
        weight.grad = value * torch.eye(16)
        update()
        return copy.deepcopy((weight, update.state_dict()["muon"]["state"]))

    before = step(1.0)
    assert weight[0, 0] < weight[0, 1] < 1
    step(bad)
    torch.testing.assert_close(step(1.0), before, rtol=0, atol=0)


def test_a_network_without_a_config_is_refused(tmp_path):
    model = td.train(write_task(tmp_path, epochs=1))
    model.config = None
    with pytest.raises(td.TsslError, match="Muon would fill them"):
        td.train(init=model, data=tmp_path / "stripes.npz", optimizer="muon")
