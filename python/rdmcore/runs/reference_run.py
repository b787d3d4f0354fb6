"""Running the reference schemes on the model of a `Run`."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from rdmcore.backends import paper_equations
from rdmcore.base import checks
from rdmcore.base.progress import Progress
from rdmcore.base.resources import require_memory
from rdmcore.base.types import Array
from rdmcore.runs.run import Run, embedded


def reference_steps(run: Run, *, on_device: bool = False) -> Iterator[paper_equations.Step]:
    """Yield each step of `run` as the paper's equations give it, on NumPy or on CuPy."""
    model, layout, r_tol = run.model, run.layout, run.settings.r_tol
    xp: Any = importlib.import_module("cupy") if on_device else np
    size, entries = model.levels, model.mean.size
    width = size if model.method == "pure" else size**2
    require_memory(
        16.0 * width * (3 * width + 8 * layout.blocks * entries) + 16.0 * layout.span * size**2,
        f'backend="reference" with {model.unknowns:,} unknowns and {layout}',
        'use backend="cpu", or reduce the delay or the number of states',
    )
    held = np.eye(entries, dtype=np.complex128)
    if "observables" in run.settings.inputs:
        held = paper_equations.vec(
            np.concatenate([model.directions[: model.observed], model.idle])
        ).conj()
    unitaries = (
        xp.asarray(scipy.linalg.expm(-1j * model.evolution.steps(step, step + 1).exponent(0)))
        for step in range(run.start - layout.span, model.drive.steps)
    )
    given = (xp, xp.asarray(model.b_tensor), xp.asarray(run.history), unitaries, layout, r_tol)
    if model.method == "pure":
        guess = run.first_carry().vectors[0] if run.first_state is None else run.first_state
        return paper_equations.pure_steps(*given, guess=xp.asarray(guess), held=xp.asarray(held))
    pairs = model.coordinates.pairs if model.method == "constrained" else None
    return paper_equations.linear_steps(*given, pairs=pairs, held=xp.asarray(held))


def overwrite_with_reference(run: Run, arrays: dict[str, Array], *, on_device: bool) -> None:
    """Replace the arrays of a compiled run by the reference's.

    The compiled run lends its error estimate, to which the distance between the two is added.
    """
    every, assessment = run.settings.every, run.assessment
    with (
        Progress(run.model.drive.steps, shown=run.settings.progress) as bar,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        for index, step in enumerate(reference_steps(run, on_device=on_device), start=run.start):
            bar.reach(index)
            row, skipped = divmod(index, every)
            if skipped:
                continue
            rdm = checks.to_host(step.rdm)
            distance = np.nan_to_num(np.abs(rdm - arrays["rdm"][row]).mean(), nan=np.inf)
            arrays["error_estimate"][row] += distance
            assessment.raise_to(float(arrays["error_estimate"][row]), index, run.settings.tolerance)
            arrays["rdm"][row] = rdm
            for name in ("residual", "rank", "condition"):
                arrays[name][row] = getattr(step, name)
            if "state" in arrays:
                state = checks.to_host(step.state)
                arrays["state"][row] = embedded(state[None], run.model.basis)[0]
