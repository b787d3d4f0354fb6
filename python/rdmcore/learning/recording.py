"""`Recording`, one trajectory of any program, and all that `learn` takes in its place."""

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.linalg import read_only
from rdmcore.base.summary import Summarised, duration
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.field import Field
from rdmcore.fields.sampling import FieldLike, sample


class Recording(Summarised):
    """The response of a system to one field, from a stationary state. All is in atomic units.

    Args:
        field: What `tdci` takes: a pulse, a `Kick`, a `Potential`, a sum of these, a function of
            time, or an array with one entry for each step. It enters as H(t) = H0 − E(t)·μ.
        dt: The time from one row to the next.
        dipole: `(steps + 1,)` along z, or `(steps + 1, 3)`, from time 0. It has the sign of
            `rdmcore.dipole`, and any constant offset. An axis that is NaN throughout is unknown.
        rdm: `(steps + 1, K, K)`, Q[b,c] = ⟨c† b⟩ summed over spin, in fixed orthonormal orbitals.
        sampling: Where the program's steps read the field, as in `tdci`. Choose `"magnus4"` for a
            program that follows the field in continuous time.

    Attributes:
        drive: The field as the steps saw it.
        dipole, rdm: Read-only copies. `dipole` is always `(steps + 1, 3)`.

    Examples:
        >>> import numpy as np
        >>> import rdmcore
        >>> times = 0.1 * np.arange(201)
        >>> kicked = rdmcore.Recording(rdmcore.Kick(1e-3), dt=0.1, dipole=2e-3 * np.sin(times))
        >>> print(kicked.steps, kicked.dipole.shape)
        200 (201, 3)
    """

    def __init__(
        self,
        field: FieldLike,
        *,
        dt: float,
        dipole: ArrayLike,
        rdm: ArrayLike | None = None,
        sampling: str = "left",
    ) -> None:
        self.dipole = read_only(_checked_dipole(dipole))
        steps = len(self.dipole) - 1
        self.rdm = None if rdm is None else read_only(_checked_rdm(rdm, steps))
        _require_length(field, steps)
        self.drive = sample(field, dt, steps, sampling)

    @property
    def dt(self) -> float:
        """The time step, in a.u."""
        return self.drive.dt

    @property
    def steps(self) -> int:
        """The number of steps from time 0."""
        return self.drive.steps

    def summary(self) -> dict[str, str]:
        axes = [
            axis for axis, value in zip("xyz", self.dipole[0], strict=True) if np.isfinite(value)
        ]
        matrix = "" if self.rdm is None else f", and Q in {self.rdm.shape[1]} orbitals"
        return {
            "field": self.drive.description,
            "steps": f"{self.steps:,} of {self.dt:g} a.u., to {duration(self.steps * self.dt)}",
            "holds": f"the dipole along {', '.join(axes)}{matrix}",
        }


def _checked_dipole(dipole: ArrayLike) -> RealArray:
    given = checks.to_host(dipole)
    unknown = np.zeros(3, dtype=bool)
    if np.ndim(given) == 2 and np.shape(given)[1] == 3 and np.asarray(given).dtype.kind in "fc":
        unknown = np.isnan(given).all(axis=0)
        if not unknown.all():
            given = np.where(unknown, 0, given)
    values = checks.real_array("dipole", given)
    if values.ndim == 0 or values.shape[1:] not in ((), (3,)) or len(values) < 2:
        raise ValueError(
            "dipole must have shape (steps + 1,) along z or (steps + 1, 3), for at least one step, "
            f"got {values.shape}"
        )
    if values.ndim == 1:
        return np.outer(values, (np.nan, np.nan, 1.0))
    return np.where(unknown, np.nan, values)


def _checked_rdm(rdm: ArrayLike, steps: int) -> Array:
    matrices = checks.array("rdm", rdm)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or matrices.size == 0:
        raise ValueError(f"rdm must have shape (steps + 1, K, K), got {matrices.shape}")
    if len(matrices) != steps + 1:
        raise ValueError(
            f"rdm and dipole must have the same length, got {len(matrices):,} and {steps + 1:,}"
        )
    return matrices.copy()


def _require_length(field: FieldLike, steps: int) -> None:
    if isinstance(field, Field | Drive) or callable(field):
        return
    shape = np.shape(checks.to_host(field))
    if shape and shape[0] != steps:
        advice = ""
        if shape[0] == steps + 1:
            advice = "; if its entry j is the field at time j·dt, give field[:-1]"
        raise ValueError(
            f"the field and the dipole differ in length: the dipole has {steps + 1:,} rows, so the "
            f"field must have {steps:,}, one for each step, got {shape[0]:,}{advice}"
        )
