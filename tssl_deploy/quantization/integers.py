"""The integers of a float network, and whether given ones are still its own."""

from __future__ import annotations

import numpy as np

from hardware_models.arithmetics import get_formats
from hardware_models.differences import network_differences
from hardware_models.fixed_point.rounding import dequantize, quantize
from hardware_models.network import Network
from hardware_models.quantized import Quantized, Scheme


def integers_of(network: Network, scheme: Scheme) -> Quantized:
    return quantize(network, scheme, get_formats(scheme.arithmetic))


def has_fine_bias(quantized: Quantized) -> bool:
    """Whether any bias is finer than a unit of the drive."""
    unit = get_formats(quantized.scheme.arithmetic).drive_unit
    return any(np.any(each.neurons.bias % unit) for each in quantized.network.populations)


def rounds_to(network: Network, quantized: Quantized) -> bool:
    """Whether the float network, rounded by the integers' own scheme, gives those integers."""
    scheme, formats = quantized.scheme, get_formats(quantized.scheme.arithmetic)
    if list(scheme.scales) != [population.name for population in network.populations]:
        return False
    rounded = integers_of(network, scheme).network
    if not network_differences(quantized.network, rounded):
        return True
    # Integers that came in a file may have finer biases than our own rounding gives.
    again = integers_of(dequantize(quantized, formats), scheme.once_prepared()).network
    return not network_differences(again, rounded)
