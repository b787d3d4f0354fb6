"""What a functional is shown: Q and the field at each of its lags."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array, ComplexArray, RealArray
from rdmcore.runs.results import rdm_of_orbitals


def checked_lags(lags: ArrayLike) -> tuple[float, ...]:
    """Return one or more lags, none of them negative."""
    values = np.atleast_1d(checks.real_array("lags", lags))
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"lags must be a list of one or more times, got shape {values.shape}")
    if values.min() < 0:
        raise ValueError(
            f"lags must not be negative, since a lag is how far to look back, got {values.min():g}"
        )
    return tuple(values.tolist())


class Past:
    """The argument of a functional's function. Row i of each array belongs to `time − lags[i]`.

    Before time 0, Q is that of the start and there is no field. The arrays are NumPy's, and the
    function may keep or change them.

    Attributes:
        time: The present, in a.u.
        field: `(lags, 3)`, the electric field, without kicks.
        strengths: `(lags, potentials)`, the same for the strength of each `Potential`.

    Examples:
        >>> import rdmcore
        >>> seen = []
        >>> def spy(past):
        ...     seen.append(past)
        ...     return -past.density[0]
        >>> functional = rdmcore.functionals.XC(spy, lags=[0.0, 0.5, 2.0])
        >>> dimer = rdmcore.models.hubbard(2, u=2.0)
        >>> _ = rdmcore.propagate_functional(dimer, 0.1, functional, dt=0.1, steps=10)
        >>> print(seen[-1].time, seen[-1].rdm.shape, seen[-1].field[:, 2])
        1.0 (3, 2, 2) [0.1 0.1 0. ]
    """

    def __init__(
        self, time: float, terms: RealArray, states: Array, occupations: RealArray | None
    ) -> None:
        """`states` holds Q for each lag or, with `occupations` `(r,)`, orbitals `(K, r)`."""
        self.time = time
        self.field = terms[:, :3].copy()
        self.strengths = terms[:, 3:].copy()
        self._states = states
        self._occupations = occupations

    @cached_property
    def rdm(self) -> ComplexArray:
        """Q, `(lags, K, K)`, in the Hamiltonian's orbitals."""
        if self._occupations is None:
            return self._states.astype(np.complex128)
        return rdm_of_orbitals(self._states, self._occupations)

    @cached_property
    def density(self) -> RealArray:
        """The diagonal of Q, `(lags, K)`: the electrons on each site, or in each orbital."""
        if self._occupations is None:
            return self._states.diagonal(axis1=1, axis2=2).real.copy()
        return np.asarray(np.abs(self._states) ** 2 @ self._occupations)


def called(function: Callable[[Past], object], past: Past, shape: tuple[int, ...]) -> Array:
    """Return the value of a user's function as a finite array. Any error names the time."""
    when = f"at t = {past.time:.6g}"
    try:
        value: Any = function(past)
        if hasattr(value, "detach"):  # A PyTorch tensor may track a gradient, or be a lazy conj().
            value = value.numpy(force=True)
    except Exception as error:
        error.add_note(f"The functional raised this {when}.")
        raise
    array = checks.array(f"the functional's value {when}", value)
    if array.shape != shape:
        raise ValueError(
            f"the functional's value {when} must have shape {shape}, got {array.shape}"
        )
    return array
