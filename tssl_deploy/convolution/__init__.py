"""Convolution for training, by the faster of two methods."""

from tssl_deploy.convolution.spectral import convolve

__all__ = ["convolve"]
