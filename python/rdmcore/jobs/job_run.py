"""The one run that a job describes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from rdmcore.base.errors import recorded_warnings
from rdmcore.dynamics.kept import DEFAULT_KEEP, checked_keep
from rdmcore.fields.drive import Drive
from rdmcore.fields.potential import refuse_absorber
from rdmcore.fields.sampling import FieldLike, sample_with_absorber
from rdmcore.runs.options import Options
from rdmcore.runs.propagate import propagate
from rdmcore.runs.results import Trajectory
from rdmcore.runs.tdci import TdciOptions, tdci
from rdmcore.studies.parameter_grid import Keywords
from rdmcore.studies.state_choice import STATE_KEYS, StateChoice
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.subspace import FIRST_STATE
from rdmcore.systems.system import System, require_system

_TDCI_OPTIONS = ("dt", "steps", "initial", "sampling", "every", "keep_state")


@dataclass(frozen=True, eq=False)
class JobRun:
    """A run of `propagate` or, if `is_tdci`, of `tdci`. Its states may still have to be found."""

    system: System | Hamiltonian
    states: StateChoice
    field: FieldLike
    options: Options
    is_tdci: bool
    keep: tuple[str, ...] = DEFAULT_KEEP
    hole: str | None = None  # As `JobFile.hole` gives it.

    @classmethod
    def from_keywords(cls, keywords: Keywords) -> Self:
        """Return the run of `JobFile.keywords`. TDCI ignores the options that it does not take."""
        is_tdci = keywords.get("method") == "tdci"
        if is_tdci:
            given = {k: v for k, v in keywords.items() if k in _TDCI_OPTIONS}
            given.setdefault("initial", FIRST_STATE)
        elif "keep" in keywords:
            raise ValueError('keep needs method = "tdci", since a delay scheme runs on Q itself')
        else:
            refuse_absorber(keywords["field"])  # Before the states are sought, which may be slow.
            given = {k: v for k, v in keywords.items() if k not in ("system", "field", *STATE_KEYS)}
        states = StateChoice.from_keywords(keywords)
        options = Options.named(given)
        keep = checked_keep(keywords.get("keep", DEFAULT_KEEP))
        return cls(keywords["system"], states, keywords["field"], options, is_tdci, keep)

    def drive(self) -> Drive:
        """Return the field on the run's grid."""
        with recorded_warnings():  # The run itself warns of its field.
            return sample_with_absorber(
                self.field, self.options.dt, self.options.steps, self.options.sampling
            )

    def solved(self, store: Path | None = None) -> Self:
        """Return the same run, with its system and its initial state in the chosen states.

        A reduction keeps its work in `store`, and goes on from what that holds.
        """
        drive = self.drive() if self.states.reduces else None
        is_tdci = self.is_tdci and self.states.may_skip_states(self.keep)
        system, initial = self.states.apply(
            self.system, drive, self.options.initial, is_tdci=is_tdci, store=store
        )
        options = replace(self.options, initial=initial)
        return replace(self, system=system, states=StateChoice(), options=options)

    def tdci_options(self) -> TdciOptions:
        """Return those options that TDCI takes."""
        shared = {name: getattr(self.options, name) for name in _TDCI_OPTIONS}
        return TdciOptions(keep=self.keep, **shared)

    def compute(self) -> Trajectory:
        """Return the result of a run that is `solved`."""
        if self.is_tdci:
            return tdci(self.system, self.field, **vars(self.tdci_options()))
        return propagate(require_system(self.system), self.field, **vars(self.options))

    def least_bytes(self) -> int:
        """Return the least that the result takes, whichever states are found."""
        if "rdm" not in self.keep:
            return 16 * self.options.rows  # The times and the norm.
        orbitals = self.system.n_orbitals
        if self.system.as_system is None and self.system.spacing is not None:
            orbitals = 1  # A solved grid keeps only the orbitals that its states use.
        return 16 * self.options.rows * orbitals**2
