"""Plots. Each draws on `ax`, or on a new figure, and returns the axes. None needs a display."""

from rdmcore.analysis.plots.densities import density
from rdmcore.analysis.plots.memory_curves import forecast_kernel, memory_curve
from rdmcore.analysis.plots.potentials import xc_potential
from rdmcore.analysis.plots.runs import dipole, entries, error, occupations
from rdmcore.analysis.plots.spectra import spectrum
from rdmcore.analysis.plots.sweeps import memory_curves, sweep
from rdmcore.analysis.plots.terms import energy, terms
from rdmcore.analysis.plots.windows import (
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
