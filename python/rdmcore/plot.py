"""Plots. Each draws on `ax`, or on a new figure, and returns the axes. None needs a display.

`scoreboard` fills a whole figure, and returns that.
"""

from rdmcore.figures.plots.learning_plots import fit, misfit, prediction
from rdmcore.figures.plots.memory_plots import (
    error_against_memory,
    forecast_kernel,
    kernel,
    memory_curve,
    memory_evidence,
    singular_values,
)
from rdmcore.figures.plots.response_plots import spectrum, xc_potential
from rdmcore.figures.plots.run_plots import (
    charges,
    density,
    dipole,
    energy,
    entries,
    error,
    occupations,
    populations,
    survival,
    terms,
)
from rdmcore.figures.plots.score_plots import scoreboard
from rdmcore.figures.plots.sweep_plots import memory_curves, sweep

__all__ = [
    "charges",
    "density",
    "dipole",
    "energy",
    "entries",
    "error",
    "error_against_memory",
    "fit",
    "forecast_kernel",
    "kernel",
    "memory_curve",
    "memory_curves",
    "memory_evidence",
    "misfit",
    "occupations",
    "populations",
    "prediction",
    "scoreboard",
    "singular_values",
    "spectrum",
    "survival",
    "sweep",
    "terms",
    "xc_potential",
]
