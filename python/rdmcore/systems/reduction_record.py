"""The record of what a reduced system was built for, and the warning for any other use."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base.errors import FileFormatError, warn
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.storage import kinds
from rdmcore.storage.hdf5 import Tree
from rdmcore.systems.subspace import initial_mixture

UNFINISHED_KIND = "unfinished_reduction"  # The kind of a store, until it holds its system.
RESPONSE_SHARE = 1e-2  # An error below this share of a response counts as well under it.

# Where no response was recorded, it is taken as this share of the field's ∫|strength| dt. A kick
# changes only some entries of Q by as much as its strength, and the MAE is the mean of all.
_LIKELY_RESPONSE = 0.1
# Relative differences that rounding alone explains: between two products of steps and dt, and
# between the samples of one field or the amplitudes of one state.
_SAME_TIME = 1e-9
_SAME_VALUE = 1e-10
# Fields are compared this share of a step after each change, lest rounding pick the step before.
_INTO_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Reduction:
    """What `Hamiltonian.reduce` measured.

    Attributes:
        error: The largest MAE of Q against the full space. NaN once `select` has dropped states.
        tolerance: What was asked for.
        drives: The fields under which it was measured, as the steps saw them.
        initial: `(n,)`, the amplitudes from which it was measured.
        determinants: The size of the full space.
        errors: `(drives,)`, the largest MAE under each field. Older files have None here, and
            for the next two.
        signal_errors: `(drives, terms)`, the largest error of the dipole along x, y and z, and then
            of the expectation of each `Potential`'s operator.
        responses: `(drives,)`, the weakest signal under each field, as an MAE of Q. The error is
            held well under it. It is infinite where there is none.
        warnings: The text of those that the start, the full runs and the search gave.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=4.0).reduce(rdmcore.Kick(0.1), dt=0.1, steps=50)
        >>> print(f"{system.reduction.tolerance:g} up to t = {system.reduction.time:g}")
        1e-06 up to t = 5
    """

    error: float
    tolerance: float
    drives: tuple[Drive, ...]
    initial: Array
    determinants: int
    errors: RealArray | None = None
    signal_errors: RealArray | None = None
    responses: RealArray | None = None
    warnings: tuple[str, ...] = ()

    @property
    def time(self) -> float:
        """The time up to which the error was measured, in a.u."""
        return self.drives[0].steps * self.drives[0].dt

    def index_of(self, drive: Drive) -> int | None:
        """Return which of `drives` a run's field is. None if no error was measured for it.

        Examples:
            >>> import rdmcore
            >>> kicks = [rdmcore.Kick(0.1), rdmcore.Kick(1e-6)]
            >>> system = rdmcore.models.hubbard(4, u=4.0).reduce(kicks, dt=0.1, steps=50)
            >>> run = rdmcore.tdci(system, kicks[1], dt=0.1, steps=50)
            >>> index = system.reduction.index_of(run.drive)
            >>> print(index, system.reduction.errors[index] < 1e-9)
            1 True
        """
        found = (index for index, each in enumerate(self.drives) if same_field(each, drive))
        return None if math.isnan(self.error) else next(found, None)

    def objection(self, drive: Drive, initial: ArrayLike | None) -> str:
        """Return why `error` does not hold for a run, or "". `initial` is None if it is unknown."""
        if math.isnan(self.error):
            return "select has since dropped some of its states"
        if self.index_of(drive) is None:
            names = " or ".join(dict.fromkeys(measured.description for measured in self.drives))
            return f"it was built for another field, {names:.300}"
        if drive.steps * drive.dt > self.time * (1 + _SAME_TIME):
            return (
                f"it was built for times up to {self.time:g}, and this run goes past that, to "
                f"{drive.steps * drive.dt:g}"
            )
        if initial is not None:
            vectors, weights, _ = initial_mixture(initial, len(self.initial))
            if weights @ np.abs(self.initial.conj() @ vectors) ** 2 < 1 - _SAME_VALUE:
                return "it was built for another initial state"
        return ""

    def __str__(self) -> str:
        error = "unknown" if math.isnan(self.error) else f"{self.error:.1e}"
        return f"MAE {error} against {self.determinants:,} determinants"

    def to_tree(self) -> Tree:
        """Return the record as it is stored."""
        drives = {str(index): drive.to_tree() for index, drive in enumerate(self.drives)}
        warnings = np.array(self.warnings) if self.warnings else None
        return vars(self) | {"drives": drives, "warnings": warnings}

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        """Return a stored record."""
        drives = tuple(Drive(**tree["drives"][str(i)]) for i in range(len(tree["drives"])))
        stored = {field.name: tree[field.name] for field in fields(cls) if field.name in tree}
        stored["drives"] = drives
        texts = tree.get("warnings")
        stored["warnings"] = () if texts is None else tuple(texts.tolist())
        return cls(**stored)


def _refuse_unfinished(_: object, path: str | Path) -> NoReturn:
    raise FileFormatError(path, "this reduction is unfinished; the call that began it goes on")


kinds.register(UNFINISHED_KIND, _refuse_unfinished)


def _close(first: Array | None, second: Array | None, allowed: float = 0.0) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return first is second
    scale = np.abs(first).max(initial=0.0)
    return bool(np.abs(first - second).max(initial=0.0) <= allowed + _SAME_VALUE * scale)


def same_field(measured: Drive, drive: Drive) -> bool:
    """Compare two drives for as long as both last."""
    end = min(measured.steps * measured.dt, drive.steps * drive.dt)
    both = [each.until(round(end / each.dt)) for each in (measured, drive)]
    first, second = both
    # A kick's first entry is its time in steps, which becomes a time in a.u. here.
    kicks = [each.kicks * np.append(each.dt, np.ones(each.samples.shape[2])) for each in both]
    if not (_close(first.operators, second.operators) and _close(kicks[0], kicks[1])):
        return False
    times = np.union1d(first.starts * first.dt, second.starts * second.dt) + _INTO_STEP * first.dt
    values = [each.samples[each.rows((times // each.dt).astype(np.int64))] for each in both]
    if (first.dt, first.sampling) == (second.dt, second.sampling):
        return end == 0 or _close(values[0], values[1])
    # On another grid, the same field differs by as much as it changes in a step.
    values = [each.mean(axis=1) for each in values]
    change = sum(np.abs(np.diff(each, axis=0)).max(initial=0.0) for each in values)
    return first.description == second.description and _close(values[0], values[1], change)


def warn_outside_reduction(
    reduction: Reduction | None, drive: Drive, initial: ArrayLike | None
) -> None:
    """Warn if a system came from `reduce`, and its error is unknown or large for this run."""
    if reduction is None:
        return
    if objection := reduction.objection(drive, initial):
        warn(
            f"the error of this reduced system against the full space is unknown here: {objection}"
            "; call reduce with this run's field, steps and initial"
        )
    elif reduction.errors is not None and reduction.responses is not None:
        index = reduction.index_of(drive)
        error = reduction.errors[index]
        response = reduction.responses[index]
        if error > RESPONSE_SHARE * response:
            warn(
                f"the MAE of this reduced system, {error:.1e}, is not small beside a response of "
                f"{response:.1e} to this field; run tdci on the Hamiltonian"
            )
    elif reduction.error > RESPONSE_SHARE * _LIKELY_RESPONSE * drive.impulses.sum() > 0:
        warn(
            f"the MAE of this reduced system, {reduction.error:.1e}, may not be small beside the "
            "response to so weak a field, which its file does not record; call reduce again"
        )
