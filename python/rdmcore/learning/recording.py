"""`Recording`, one trajectory of any program."""

from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import FileFormatError
from rdmcore.base.linalg import read_only
from rdmcore.base.summary import Summarised, duration
from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.fields.field import Field
from rdmcore.fields.potential import PlainField
from rdmcore.fields.pulses import Kick
from rdmcore.fields.sampled import SampledField
from rdmcore.fields.sampling import NODES, FieldLike, sample
from rdmcore.fields.values import field_vectors
from rdmcore.readers.recording_file import RecordedArrays, Units, read_recording

# At 25 rows to a period, this spline misses a field by about 2e-8 of it, and a cubic by 1e-5.
_SPLINE_DEGREE = 5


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
            program that follows the field in continuous time. Unless it is `"left"`, an array may
            also have one entry for each row of `dipole`, and a spline is then laid through it.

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
        dt = checks.positive("dt", dt)
        self.drive = sample(_on_grid(field, dt, steps, sampling), dt, steps, sampling)

    @classmethod
    def from_file(
        cls,
        path: str | Path,
        *,
        kick: ArrayLike | None = None,
        dt: float | None = None,
        sampling: str = "left",
        time_unit: str | None = None,
        field_unit: str | None = None,
        dipole_unit: str | None = None,
    ) -> Self:
        """Read a plain table of time, field and dipole, or an `.npz` file.

        A table's header names its columns, as `t (fs), Ex, mu_x, mu_y` does. Without one, they are
        the time, the field and the dipole, the last two either along z or along x, y and z. An
        archive has the arrays `dipole`, `times` or `dt`, `field` or `kick`, and perhaps `rdm`.

        Args:
            kick: The impulse ∫ E dt of a kick at time 0, in a.u.: a vector, or one number along the
                axis of the table's columns, which by default is z. A table then needs no field.
            dt: The exact step, in a.u., where the times are rounded or missing.
            sampling: With `"left"`, a row's field acts until the next row. Otherwise a spline is
                laid through the field's rows, and read as in `tdci`.
            time_unit, field_unit: As in `read_field`. They prevail over a table's header.
            dipole_unit: `"au"`, `"debye"` or `"eÅ"`.

        Examples:
            >>> import numpy as np
            >>> import rdmcore
            >>> times = 0.1 * np.arange(201)
            >>> rows = np.column_stack([times, 2e-3 * np.sin(times)])
            >>> np.savetxt("kick.txt", rows, header="t mu_x")
            >>> recording = rdmcore.Recording.from_file("kick.txt", kick=[1e-3, 0, 0])
            >>> print(recording.dt, recording.steps)
            0.1 200
        """
        dt = None if dt is None else checks.positive("dt", dt)
        checks.choice("sampling", sampling, NODES)
        units = Units(time_unit, field_unit, dipole_unit)
        found = read_recording(path, dt, units, _checked_kick(0.0 if kick is None else kick))
        try:
            field = _field_of(found, sampling)
            return cls(field, dt=found.dt, dipole=found.dipole, rdm=found.rdm, sampling=sampling)
        except ValueError as error:
            raise FileFormatError(path, str(error)) from None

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
            "sampling": self.drive.sampling,
            "holds": f"the dipole along {', '.join(axes)}{matrix}",
        }


def _checked_kick(kick: ArrayLike) -> RealArray:
    values = checks.real_array("kick", kick)
    if values.shape not in ((), (3,)):
        raise ValueError(f"kick must be one number or three, got shape {values.shape}")
    return values


def _field_of(found: RecordedArrays, sampling: str) -> FieldLike:
    """Return a file's field, which has one entry for each row or for each step, with its kick."""
    impulse = field_vectors(_checked_kick(found.kick)[None])[0]
    strength = float(np.linalg.norm(impulse))
    kick = Kick(strength, polarization=tuple(impulse / strength)) if strength else None
    if found.field is None:
        if kick is None:
            raise ValueError("it holds no field; if the run starts with a kick, give kick")
        return kick
    rows = found.field
    steps = len(np.atleast_1d(found.dipole)) - 1
    if sampling == "left" and rows.shape[:1] == (steps + 1,):
        rows = rows[:-1]
    field = _on_grid(rows, found.dt, steps, sampling)
    if kick is None:
        return field
    return kick + (field if isinstance(field, Field) else PlainField(field))


def _checked_dipole(dipole: ArrayLike) -> RealArray:
    given = checks.to_host(dipole)
    if np.iscomplexobj(given) and not (np.abs(np.imag(given)) > INPUT_ROUNDING).any():
        given = np.real(given)  # ψ†μψ has an imaginary part from rounding.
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


def _on_grid(field: FieldLike, dt: float, steps: int, sampling: str) -> FieldLike:
    """Check the length of an array. Return one with an entry for each row as a spline."""
    if isinstance(field, Field | Drive) or callable(field):
        return field
    shape = np.shape(checks.to_host(field))
    if not shape or shape[0] == steps:
        return field
    if shape[0] == steps + 1 and sampling != "left":
        return _Spline(dt * np.arange(steps + 1), checks.real_array("field", field))
    advice = ""
    if shape[0] == steps + 1:
        advice = (
            "; if the program holds entry j from time j·dt to the next, give field[:-1], and if it "
            'follows the field in continuous time, sampling="magnus4"'
        )
    raise ValueError(
        f"the field and the dipole differ in length: the dipole has {steps + 1:,} rows, so the "
        f"field must have {steps:,}, one for each step, got {shape[0]:,}{advice}"
    )


class _Spline(SampledField):
    """A field between its rows. The error of a cubic spline would be learned as false states."""

    def _vectors(self, times: RealArray) -> RealArray:
        from scipy.interpolate import make_interp_spline

        degree = min(_SPLINE_DEGREE, len(self.times) - 1)
        return np.asarray(make_interp_spline(self.times, self.values, degree)(times))
