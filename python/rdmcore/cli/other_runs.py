"""The flags of `plot` and `export` that name further files: `--reference` and `--average`."""

from argparse import Namespace
from pathlib import Path

from rdmcore.analysis.molecular_density import Reference
from rdmcore.analysis.spectra import Spectrum, absorption_spectrum
from rdmcore.runs.results import Trajectory
from rdmcore.storage.kinds import load
from rdmcore.systems.system import System

# What a cube's `--reference` may be in place of a file.
_WORDS: dict[str, Reference] = {"start": 0, "neutral": "neutral"}


def inputs(options: Namespace, *, is_cube: bool = False) -> list[Path]:
    """Return the files that the command reads, or refuse a flag that it would ignore."""
    if options.average and options.kind != "absorption":
        raise ValueError("--average goes with --kind absorption")
    files = [options.source, *(options.average or [])]
    if options.reference is None or (is_cube and options.reference in _WORDS):
        return files
    if not is_cube and options.kind != "absorption":
        raise ValueError("--reference goes with --kind absorption, or with the export of a .cube")
    return [*files, Path(options.reference)]


def result_in(path: str | Path, stored: object) -> Trajectory:
    """Return what was loaded from `path`, if it is a result."""
    if not isinstance(stored, Trajectory):
        raise ValueError(f"{path} must hold the result of a run, got a {type(stored).__name__}")
    return stored


def absorption(result: Trajectory, options: Namespace) -> Spectrum:
    """Return a result's absorption: its own, that of its probe, or the average with two others."""
    others = [result_in(path, load(path)) for path in options.average or []]
    pump = options.reference
    reference = None if pump is None else result_in(pump, load(pump))
    return absorption_spectrum([result, *others] if others else result, reference=reference)


def cube_reference(options: Namespace) -> Reference | None:
    """Return the density that a cube subtracts."""
    if options.reference is None:
        return None
    if options.reference in _WORDS:
        return _WORDS[options.reference]
    stored = load(options.reference)
    return stored if isinstance(stored, System) else result_in(options.reference, stored)
