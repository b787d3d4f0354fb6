"""What the points of all studies have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import partial
from typing import Generic, Self, TypeVar

from numpy.typing import ArrayLike

from rdmcore.fields.drive import Drive
from rdmcore.studies.parameter_grid import Keywords
from rdmcore.studies.state_choice import StateChoice
from rdmcore.studies.workers import PointContext
from rdmcore.systems.hamiltonian import Hamiltonian
from rdmcore.systems.system import System

Outcome = TypeVar("Outcome")


class Computation(ABC, Generic[Outcome]):
    """All that one piece of a study needs. It is sent to whichever worker is free."""

    @abstractmethod
    def compute(self, context: PointContext) -> Outcome:
        """Do the work. An error makes this point a failure, and the others go on."""

    def shared(self) -> dict[str, tuple[object, ...]]:
        """Name each result that `context.once` is asked for, with the inputs that determine it."""
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Point(Computation[Outcome]):
    """A computation in the chosen states of a system, at one place on a grid of parameters.

    Attributes:
        system: As the user gave it. A `Hamiltonian` is solved or reduced by the worker.
        drive: The field on its grid of steps, or None if the point follows no motion.
    """

    system: System | Hamiltonian
    states: StateChoice
    drive: Drive | None
    initial: ArrayLike | None = None

    @classmethod
    def from_keywords(cls, keywords: Keywords, drive: Drive | None) -> Self:
        """Return the point whose members are the keywords of the same names."""
        given = {f.name: keywords[f.name] for f in fields(cls) if f.name in keywords}
        given.update(states=StateChoice.from_keywords(keywords), drive=drive)
        return cls(**given)

    def shared(self) -> dict[str, tuple[object, ...]]:
        motion = (self.drive, self.initial) if self.states.reduces else ()
        return {"system": (self.system, *vars(self.states).values(), *motion)}

    def motion_inputs(self) -> tuple[object, ...]:
        """Return the inputs that determine the exact motion."""
        return (self.system, *vars(self.states).values(), self.drive, self.initial)

    def in_chosen_states(
        self, context: PointContext, *, is_tdci: bool = False
    ) -> tuple[System | Hamiltonian, ArrayLike | None]:
        """Return the problem as `StateChoice.apply` gives it, and `initial` in its basis."""
        apply = partial(self.states.apply, self.system, self.drive, self.initial, is_tdci=is_tdci)
        problem, initial = context.once("system", lambda: apply(progress=context.progress))
        # Without a reduction, points with different initial states share the system.
        return problem, (initial if self.states.reduces else self.initial)

    def solved(self, context: PointContext) -> tuple[System, ArrayLike | None]:
        """Do the same for a point that needs a `System`."""
        problem, initial = self.in_chosen_states(context)
        assert problem.as_system is not None
        return problem, initial


def describe_failure(error: Exception) -> str:
    """Return the message that a failed point is stored with."""
    return f"{type(error).__name__}: {error}".replace("\0", " ")
