"""One self-contained page about a bundle, and its plots as Matplotlib figures."""

from tssl_deploy.report.page import write_report
from tssl_deploy.report.plots import (
    plot_core_map,
    plot_firing,
    plot_quantization,
    plot_rasters,
    plot_steps,
)

__all__ = [
    "plot_core_map",
    "plot_firing",
    "plot_quantization",
    "plot_rasters",
    "plot_steps",
    "write_report",
]
