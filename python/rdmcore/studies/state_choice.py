"""Which states a run is made in: some eigenstates, a reduced space, or the whole space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.dynamics.kept import checked_keep
from rdmcore.fields.drive import Drive
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

EIGENSTATE_KEYS = ("count", "spin", "symmetry", "max_energy")
STUDY_STATE_KEYS = (*EIGENSTATE_KEYS, "reduce")
STATE_KEYS = (*STUDY_STATE_KEYS, "matrix_free")

# Above this, finding all eigenstates costs more than the steps that TDCI takes without them.
_FEW_DETERMINANTS = 400
# Or if their B has more entries than this, 1 GiB, as for one electron on over 107 points.
_FEW_B_ENTRIES = 2**27


@dataclass(frozen=True)
class StateChoice:
    """How the states are chosen. None means that a keyword was not given.

    Attributes:
        count, spin, symmetry, max_energy: They choose eigenstates, as in `Hamiltonian.solve`.
        reduce: The tolerance of `Hamiltonian.reduce`, or True for its default.
        matrix_free: Whether TDCI runs in the whole space, with no eigenstates.
    """

    count: int | None = None
    spin: int | str | None = None
    symmetry: str | Sequence[str] | None = None
    max_energy: float | None = None
    reduce: float | bool | None = None
    matrix_free: bool | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Return the choice among all the keywords of a run."""
        choice = cls(**{name: keywords.get(name) for name in STATE_KEYS})
        if choice.reduces and keywords.get("history") is not None:
            raise ValueError(
                "reduce follows the state from initial, so it cannot go with a history"
            )
        return choice

    @property
    def reduces(self) -> bool:
        """Whether the states depend on the field and on the initial state."""
        return self.reduce is not None and self.reduce is not False

    def may_skip_states(self, keep: Sequence[str]) -> bool:
        """Tell whether TDCI with this `keep` may leave a large `Hamiltonian` unsolved."""
        return bool(self.matrix_free) or "populations" not in checked_keep(keep)

    def given(self, names: Sequence[str] = STATE_KEYS) -> dict[str, Any]:
        """Return those of the keywords `names` that were given."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def apply(
        self,
        problem: System | Hamiltonian,
        drive: Drive | None,
        initial: ArrayLike | None,
        *,
        is_tdci: bool = False,
        progress: bool | None = None,
        store: Path | None = None,
    ) -> tuple[System | Hamiltonian, ArrayLike | None]:
        """Return the system in the chosen states, and `initial` in its basis.

        Only a reduction needs `drive`, and keeps its work in `store`. For TDCI, a large
        `Hamiltonian` stays as it is.
        """
        selection = self.given(EIGENSTATE_KEYS)
        if self.matrix_free:
            if selection or self.reduces or not is_tdci:
                raise ValueError(
                    'matrix_free needs method = "tdci" and the whole space, without reduce, '
                    + ", ".join(EIGENSTATE_KEYS)
                )
            return problem, initial
        if self.reduces and selection:
            raise ValueError(f"{min(selection)} chooses eigenstates, so it cannot go with reduce")
        if self.reduces:
            assert drive is not None
            return self._reduced(problem, drive, initial, progress, store)
        if problem.as_system is not None:
            return (problem.select(**selection) if selection else problem), initial
        needs_no_eigenstates = is_tdci and not selection and isinstance(initial, int | None)
        size = problem.n_determinants
        is_large = size > _FEW_DETERMINANTS or (size * problem.n_orbitals) ** 2 > _FEW_B_ENTRIES
        if needs_no_eigenstates and is_large:
            return problem, initial
        return problem.solve(**selection), initial

    def _reduced(
        self,
        problem: System | Hamiltonian,
        drive: Drive,
        initial: ArrayLike | None,
        progress: bool | None,
        store: Path | None,
    ) -> tuple[System, ArrayLike | None]:
        if problem.as_system is not None:
            raise TypeError(f"reduce needs a Hamiltonian as system, got {type(problem).__name__}")
        options: dict[str, Any] = {"dt": drive.dt, "steps": drive.steps, "sampling": drive.sampling}
        if self.reduce is not True:
            options["tolerance"] = checks.positive("reduce", self.reduce)
        start = 0 if initial is None else initial
        system = problem.reduce(drive, initial=start, progress=progress, store=store, **options)
        assert system.reduction is not None
        # An index keeps its meaning, and a CI vector is written in the new states.
        return system, (system.reduction.initial if np.ndim(start) else initial)
