"""Plots. Each draws on `ax`, or on a new figure, and returns the axes. None needs a display."""

from rdmcore.figures.plots.curve_plots import forecast_kernel, memory_curve
from rdmcore.figures.plots.density_plots import density
from rdmcore.figures.plots.potential_plots import xc_potential
from rdmcore.figures.plots.run_plots import dipole, entries, error, occupations
from rdmcore.figures.plots.spectrum_plots import spectrum
from rdmcore.figures.plots.sweep_plots import memory_curves, sweep
from rdmcore.figures.plots.term_plots import energy, terms
from rdmcore.figures.plots.window_plots import (
    error_against_memory,
    kernel,
    memory_evidence,
    singular_values,
)

__all__ = [
    "density",
    "dipole",
    "energy",
    "entries",
    "error",
    "error_against_memory",
    "forecast_kernel",
    "kernel",
    "memory_curve",
    "memory_curves",
    "memory_evidence",
    "occupations",
    "singular_values",
    "spectrum",
    "sweep",
    "terms",
    "xc_potential",
]
