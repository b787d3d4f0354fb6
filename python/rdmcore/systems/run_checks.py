"""Warnings that a run is not the one that its user meant."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import warn
from rdmcore.ci.selection import SAME_LEVEL
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.reduction_record import warn_outside_reduction
from rdmcore.systems.system import System


def check_run(problem: System | Hamiltonian, initial: ArrayLike | None, *drives: Drive) -> None:
    """Warn of a start or a field that is probably not what was meant.

    Call it after the quick refusals: for a `Hamiltonian` and an index, it runs the eigensolver,
    whose result `Hamiltonian.start` then reuses.

    Args:
        initial: As in `tdci`, or None if the run starts from a history.
        drives: The field of each run from that start.
    """
    for drive in drives:
        warn_outside_reduction(problem.reduction, drive, initial)
    if problem.as_system is None and initial is not None and not np.ndim(checks.to_host(initial)):
        index = checks.integer("initial", initial, minimum=0)
        energies = problem.states_through(index).energies
        level = np.flatnonzero(np.abs(energies - energies[index]) < SAME_LEVEL)
        if len(level) > 1:
            warn(
                f"initial={index} is one of the {len(level)} states of the degenerate level at "
                f"{energies[index]:.8f} Ha, so results depend on how the eigensolver mixed them; "
                "give a CI vector as initial"
            )
