"""The error of a finished run against TDCI from the same inputs."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.analysis.error_measures import mae, rmse
from rdmcore.dynamics.dense import exact_chunks, kept_rows
from rdmcore.runs.checkpoint import finished_rows, read_result
from rdmcore.runs.results import Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.storage import hdf5
from rdmcore.systems.subspace import initial_mixture
from rdmcore.systems.system import System, initial_or_ground


def _system_and_initial(result: Trajectory) -> tuple[System, ArrayLike]:
    result.require_wave_function("the comparison with TDCI from the same state")
    result.require_rdm()
    if result.inputs.get("history_given"):
        raise ValueError("TDCI needs an initial state, and this run was given a history instead")
    system = result.system.as_system
    if system is None:
        raise ValueError("this result is TDCI in the whole space, with nothing to compare it to")
    return system, initial_or_ground(system, result.inputs.get("initial"))


def exact_for(result: Trajectory) -> Trajectory:
    """Return TDCI at the times of a result."""
    system, initial = _system_and_initial(result)
    exact = tdci(
        system, result.drive, dt=result.dt, steps=result.steps, every=result.every, initial=initial
    )
    rows = len(result.times)  # An unfinished run has fewer than its steps give.
    return replace(exact, times=exact.times[:rows], rdm=exact.rdm[:rows])


def compare_file(path: str | Path) -> tuple[float, float]:
    """Return the largest MAE and the RMSE of a saved run, without holding it in memory."""
    with hdf5.opened(path) as file:
        result = read_result(file, slice(1))
        rows = finished_rows(file)
    system, initial = _system_and_initial(result)
    mixture = initial_mixture(initial, system.n_states)
    first, _ = kept_rows(getattr(result, "start", 0), result.every)
    largest = squares = 0.0
    with hdf5.opened(path) as file, np.errstate(over="ignore"):
        for row, chunk in exact_chunks(system, result.drive, mixture, result.every):
            exact = chunk["rdm"]
            begin, end = max(row, first), min(row + len(exact), rows)
            if begin < end:
                pair = file["rdm"][begin:end], exact[begin - row : end - row]
                largest = max(largest, float(mae(*pair).max()))
                squares += np.square(rmse(*pair)) * (end - begin)
    return largest, math.sqrt(squares / (rows - first)) if rows > first else math.nan
