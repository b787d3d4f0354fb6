"""From a `Hamiltonian` among a run's arguments to the states that the run is made in."""

from typing import Any

import numpy as np

from rdmcore.base import checks
from rdmcore.studies.workers import Worker
from rdmcore.systems.hamiltonian import Hamiltonian

SELECTION = ("count", "spin", "symmetry", "max_energy")
SOLVING = (*SELECTION, "reduce")
UNSOLVED = (*SOLVING, "matrix_free")  # What `solved` takes out of the arguments.

_MOTION = ("dt", "steps", "initial", "sampling")
# Above this, all eigenstates cost more than the steps that a run takes without them.
_FEW_DETERMINANTS = 400


def _reduced(arguments: dict[str, Any], tolerance: Any) -> dict[str, Any]:
    hamiltonian = arguments["system"]
    if not isinstance(hamiltonian, Hamiltonian):
        raise TypeError(f"reduce needs a Hamiltonian as system, got {type(hamiltonian).__name__}")
    if arguments.get("history") is not None:
        raise ValueError("reduce follows the state from initial, so it cannot go with a history")
    given = {name: arguments[name] for name in _MOTION if arguments.get(name) is not None}
    if tolerance is not True:
        given["tolerance"] = checks.positive("reduce", tolerance)
    system = hamiltonian.reduce(arguments.get("field"), progress=arguments.get("progress"), **given)
    if not np.ndim(given.get("initial", 0)):  # An index keeps its meaning.
        return {"system": system}
    assert system.reduction is not None
    return {"system": system, "initial": system.reduction.initial}


def _changes(arguments: dict[str, Any]) -> dict[str, Any]:
    system, tolerance = arguments["system"], arguments.get("reduce")
    selection = {name: arguments[name] for name in SELECTION if arguments.get(name) is not None}
    reducing = tolerance is not None and tolerance is not False
    exact = arguments.get("method") == "tdci"
    if arguments.get("matrix_free"):
        if selection or reducing or not exact:
            raise ValueError(
                'matrix_free needs method = "tdci" and the whole space, without reduce, '
                + ", ".join(SELECTION)
            )
        return {}
    if reducing:
        for name in selection:
            raise ValueError(f"{name} chooses eigenstates, so it cannot go with reduce")
        return _reduced(arguments, tolerance)
    if not isinstance(system, Hamiltonian):
        return {"system": system.select(**selection)} if selection else {}
    by_index = isinstance(arguments.get("initial", 0), int)
    if exact and by_index and not selection and system.n_determinants > _FEW_DETERMINANTS:
        return {}
    return {"system": system.solve(**selection)}


def solved(arguments: dict[str, Any], worker: Worker | None = None) -> dict[str, Any]:
    """Return the arguments with the `System` that `count`, `reduce` and their like ask for.

    With `method="tdci"` a large `Hamiltonian` stays as it is. A worker solves each only once.
    """
    if worker is None:
        changes = _changes(arguments)
    else:
        names = ("system", *SOLVING, *(("field", "initial") if arguments.get("reduce") else ()))
        changes = worker.once("system", names, lambda: _changes(arguments))
    return {name: value for name, value in arguments.items() if name not in UNSOLVED} | changes
