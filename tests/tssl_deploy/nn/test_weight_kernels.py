"""The short cuts of training on the CPU, against PyTorch's own products in float64."""

from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tssl_deploy.nn.kernels.convolution import by_planes, convolve
from tssl_deploy.nn.kernels.linear import linear


def assert_agrees(convolution, inputs, weight, padding):
    outputs = convolution(inputs, weight)
    expected = torch.conv2d(inputs.double(), weight.double(), padding=padding)
    grad, leaves = torch.randn_like(outputs), [x for x in (inputs, weight) if x.requires_grad]
    ours = (outputs, *torch.autograd.grad(outputs, leaves, grad))
    theirs = (expected, *torch.autograd.grad(expected, leaves, grad.double()))
    for got, wanted in zip(ours, theirs, strict=True):
        assert got.shape == wanted.shape
        assert (got - wanted).norm() < 1e-5 * wanted.norm()


@st.composite
def axes(draw):
    taps = draw(st.just(3) | st.integers(1, 7))  # 3 taps go by tiles, and the rest by Fourier
    return draw(st.integers(taps, 15)), taps, draw(st.integers(0, (taps - 1) // 2))


@given(
    rows=axes(),
    columns=axes(),
    images=st.integers(1, 70),
    channels=st.integers(1, 35),
    filters=st.integers(16, 41),
    is_first_layer=st.booleans(),
    threads=st.integers(1, 2),
)
def test_outputs_and_gradients_equal_direct_sums(
    rows, columns, images, channels, filters, is_first_layer, threads
):
    torch.manual_seed(0)
    size, taps, padding = zip(rows, columns, strict=True)
    inputs = torch.randn(images, channels, *size, requires_grad=not is_first_layer)
    weight = torch.randn(filters, channels, *taps, requires_grad=True)
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        assert_agrees(lambda x, w: by_planes(x, w, padding, False), inputs, weight, padding)
    finally:
        torch.set_num_threads(before)


@pytest.fixture
def second_layer():
    """Spike counts and whole weights, of a size at which the transform pays."""
    torch.manual_seed(0)
    inputs, weight = torch.randint(5, (100, 15, 12, 12)), torch.randint(-256, 255, (40, 15, 5, 5))
    return inputs.float().requires_grad_(), weight.float().requires_grad_()


def test_only_training_in_float_rounds_differently(second_layer):
    sums = torch.conv2d(*(x.double() for x in second_layer)).float()

    def outputs(exact):
        return convolve(*second_layer, (1, 1), (0, 0), exact)

    assert not torch.equal(outputs(exact=False), sums)
    assert torch.equal(outputs(exact=True), sums)
    with torch.no_grad():
        assert torch.equal(outputs(exact=False), sums)


@pytest.mark.parametrize("exact", [False, True])
def test_a_real_layer_gets_the_right_gradients(second_layer, exact):
    assert_agrees(lambda x, w: convolve(x, w, (1, 1), (0, 0), exact), *second_layer, (0, 0))


def test_three_by_three_kernels_take_the_short_cut_on_large_maps():
    torch.manual_seed(0)
    inputs = torch.randn(5, 24, 50, 37, requires_grad=True)
    weight = torch.randn(64, 24, 3, 3, requires_grad=True)

    def convolution(x, w):
        return convolve(x, w, (1, 1), (1, 1), exact=False)

    assert convolution(inputs, weight).grad_fn.name() == "_ConvolutionBackward"
    assert_agrees(convolution, inputs, weight, (1, 1))


@given(
    rows=st.integers(380, 420),
    inputs=st.integers(280, 450),
    outputs=st.integers(290, 330),
    density=st.sampled_from([0, 0.01, 0.1, 0.24]),
)
def test_sparse_dense_layers_give_the_same_whole_numbers(rows, inputs, outputs, density):
    torch.manual_seed(0)
    spikes = torch.randint(-2, 5, (rows, inputs)) * (torch.rand(rows, inputs) < density)
    weight, grad = torch.randint(-256, 255, (outputs, inputs)), torch.randint(9, (rows, outputs))
    leaves = [x.float().requires_grad_() for x in (spikes, weight)]

    with patch("tssl_deploy.nn.kernels.linear._MAX_DENSITY", 0.25):  # it depends on the processor
        drive = linear(*leaves)
    grad_spikes, grad_weight = torch.autograd.grad(drive, leaves, grad.float())

    assert "Sparse" in drive.grad_fn.name()
    assert torch.equal(drive.double(), spikes.double() @ weight.T.double())
    assert torch.equal(grad_spikes.double(), grad.double() @ weight.double())
    assert torch.equal(grad_weight.double(), grad.T.double() @ spikes.double())


@pytest.mark.parametrize("is_transposed", [False, True])
def test_dense_layers_through_onednn_give_the_same_whole_numbers(is_transposed):
    torch.manual_seed(0)
    spikes, weight = torch.randint(-2, 5, (333, 333)), torch.randint(-256, 255, (333, 333))
    grad = torch.randint(9, (1, 333)).float().expand(333, 333)  # with a stride of 0, as after a sum
    if is_transposed:
        spikes, weight = spikes.T, weight.T
    leaves = [x.float().requires_grad_() for x in (spikes, weight)]

    with patch("tssl_deploy.nn.kernels.linear._PREFERS_ONEDNN", True):  # whatever the processor
        drive = linear(*leaves)
        grad_spikes, grad_weight = torch.autograd.grad(drive, leaves, grad)

    assert "Dense" in drive.grad_fn.name()
    assert torch.equal(drive.double(), spikes.double() @ weight.T.double())
    assert torch.equal(grad_spikes.double(), grad.double() @ weight.double())
    assert torch.equal(grad_weight.double(), grad.T.double() @ spikes.double())
