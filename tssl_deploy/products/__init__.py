"""Weights times inputs: PyTorch's products, with short cuts for training on the CPU."""

from tssl_deploy.products.convolution import convolve
from tssl_deploy.products.linear import linear

__all__ = ["convolve", "linear"]
