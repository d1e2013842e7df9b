"""Training from a config."""

from tssl_deploy.training.run import train

__all__ = ["train"]
