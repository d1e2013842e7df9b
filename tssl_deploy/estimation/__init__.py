"""Whether a network fits a chip, and what it is estimated to cost there."""

from tssl_deploy.estimation.chips import estimate, fit

__all__ = ["estimate", "fit"]
