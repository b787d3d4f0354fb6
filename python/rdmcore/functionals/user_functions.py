"""Functionals made from any Python function."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.functionals.functional import Functional, Interaction, RateFunctional
from rdmcore.functionals.local_potential import KohnShamFunctional, LocalPotential
from rdmcore.functionals.past import Past, called, checked_lags
from rdmcore.systems.hamiltonian import Hamiltonian

_ROUNDED_IMAGINARY = 1e-10  # In hartree. The diagonal of a complex Q leaves less in a potential.


class _FromFunction(Functional):
    def __init__(self, function: Callable[[Past], ArrayLike], lags: ArrayLike = (0,)) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function of past, got {type(function).__name__}")
        self.function = function
        self.lags = checked_lags(lags)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        count = len(self.lags)
        memory = f", {count} lag{'s' if count > 1 else ''} up to {max(self.lags):g}"
        return f"{type(self).__name__}({name}{memory if any(self.lags) else ''})"


class _GivenPotential(LocalPotential):
    def __init__(self, hamiltonian: Hamiltonian, function: Callable[[Past], ArrayLike]) -> None:
        super().__init__(hamiltonian)
        self._function = function

    def xc(self, density: RealArray, past: Past) -> RealArray:
        values = called(self._function, past, density.shape)
        if values.dtype.kind == "c" and abs(values.imag).max() > _ROUNDED_IMAGINARY:
            checks.real_array(f"v_xc at t = {past.time:.6g}", values)
        return values.real


class XC(_FromFunction, KohnShamFunctional):
    """A Kohn-Sham run under v_ext + v_H + v_xc, with your v_xc, on a lattice or a grid.

    v_H is `hamiltonian.interaction @ density`, as in `kohn_sham`. On a Hubbard site it is U n.

    Args:
        function: Takes a `Past`, and returns v_xc `(sites,)` in hartree. It is called several
            times for each step, so it must not count on the order of its calls.
        lags: The times, in a.u. before the present, that `past` holds. 0 is the present.

    Examples:
        Exact exchange for U = 2, and a friction that calms the dimer after a kick:

        >>> import rdmcore
        >>> def with_memory(past):
        ...     return -past.density[0] + 0.5 * (past.density[0] - past.density[1])
        >>> functional = rdmcore.functionals.XC(with_memory, lags=[0.0, 0.5])
        >>> dimer = rdmcore.models.hubbard(2, u=2.0)
        >>> kick = rdmcore.Kick(0.1)
        >>> run = rdmcore.propagate_functional(dimer, kick, functional, dt=0.1, steps=200)
        >>> swing = abs(rdmcore.dipole(run)[:, 2])
        >>> print(f"{swing[:30].max():.2f} {swing[-30:].max():.2f}")
        0.06 0.00
    """

    takes_absorber = True

    def interaction(self, hamiltonian: Hamiltonian) -> Interaction:
        return _GivenPotential(hamiltonian, self.function)


class Correlation(_FromFunction, RateFunctional):
    """dQ/dt = −i[h(t) + J − X/2, Q] + C, with your C, for any closed shell.

    Args:
        function: Takes a `Past`, and returns C `(K, K)` in the Hamiltonian's orbitals, as
            `equation_of_motion` defines it. C is Hermitian and has no trace.
        lags: As in `XC`.

    Examples:
        A term that draws Q to its own past:

        >>> import rdmcore
        >>> def relaxing(past):
        ...     return 0.1 * (past.rdm[1] - past.rdm[0])
        >>> functional = rdmcore.functionals.Correlation(relaxing, lags=[0.0, 1.0])
        >>> dimer = rdmcore.models.hubbard(2, u=2.0)
        >>> kick = rdmcore.Kick(0.5)
        >>> run = rdmcore.propagate_functional(dimer, kick, functional, dt=0.1, steps=200)
        >>> print(rdmcore.natural_occupations(run)[-1].round(2))
        [1.92 0.08]
    """

    has_mean_field = False

    def rate(self, past: Past) -> Array:
        return self.function(past)  # type: ignore[return-value]  # The run checks it.
