"""From a float network to Loihi's integers, and those integers run in PyTorch."""

from tssl_deploy.quantization.loihi_torch import LoihiTorch

__all__ = ["LoihiTorch"]
