"""The error of the best linear forecast of Q, against the length of its memory."""

import contextlib
import math
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.base import checks
from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.resources import TooLargeError
from rdmcore.base.summary import Summarised, duration
from rdmcore.base.types import Array, RealArray
from rdmcore.fields.sampling import FieldLike
from rdmcore.memory.measure.forecast import Forecaster, ForecastInputs
from rdmcore.memory.measure.forecast_kernel import ForecastKernel
from rdmcore.memory.measure.prior import checked_prior, populations_of, warn_beyond_reduction
from rdmcore.memory.measure.resolved_field import ResolvedField
from rdmcore.runs.results import Trajectory
from rdmcore.storage import hdf5, kinds
from rdmcore.storage.hdf5 import Tree
from rdmcore.systems.observable_sets import checked_observables
from rdmcore.systems.system import System, require_system

_SEARCHED_HORIZONS = 200  # How far `time` searches beyond the curve.
_MANY_UNKNOWNS = 4000  # With more, each trial is slow, and it stops at the default 4 horizons.
_SMALLEST_TARGET = 1e-3  # As a share of the noise. It guards `time` where the floor is zero.
_POPULATED = 1e-6  # The summary speaks of the prior's states above this population.
_UNITS = {
    "real": "electrons",
    "populations": "electrons",
    "density": "electrons",
    "density_and_current": "a.u.",
    "dipole": "a.u.",
}


class MemoryCurve(Summarised):
    """ε(T), the error of the best linear forecast from a memory T. See `memory_curve`.

    Attributes:
        memories: T, in a.u.
        errors: ε at each, in electrons, or in the units of the observables.
        floor: What the noise alone costs at each: ε of values that vary as much and have no memory.
        dropped_bound: At most how much higher each ε is with no pair of states dropped.
        memoryless_error: ε(0), which any linear closure without memory must miss.
        system, prior, noise, horizon: As given. `prior` is an array.
        observables: The operators `(m, K, K)` that are observed, or None for all of Q.
        present: The argument `time`, or None if the field is off.
        unit: `"electrons"` or `"a.u."`, that of ε. It is empty for operators of the user's own.
        warnings: The text of each `AccuracyWarning` about its inputs, with those of a run as prior.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
        >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
        >>> print(f"{curve.memoryless_error:.4f} electrons, over a floor of {curve.floor[0]:.1e}")
        0.5251 electrons, over a floor of 1.7e-04
    """

    def __init__(self, problem: ForecastInputs, found: Tree, solved: Forecaster | None) -> None:
        self.system = problem.system
        self.prior = problem.prior
        self.observables = problem.observables
        self.noise = problem.noise
        self.horizon = problem.horizon
        self.present = problem.time
        self.memories: RealArray = found["memories"]
        self.errors: RealArray = found["errors"]
        self.floor: RealArray = found["floor"]
        self.dropped_bound: RealArray = found["dropped_bound"]
        self.memoryless_error: float = found["memoryless_error"]
        self.warnings = tuple(map(str, found.get("warnings", ())))
        self._set_name: str = found.get("observable_set", "")
        self.unit = "electrons" if self.observables is None else _UNITS.get(self._set_name, "")
        self._inputs = problem
        self._found = found
        self._solved = solved
        self._field = problem.field if solved is None else solved.field

    def _forecaster(self, memory: float) -> Forecaster:
        if self._solved is None or memory > self._solved.reach:
            if isinstance(self._inputs.field, ResolvedField) and memory > self.memories.max():
                raise ValueError(
                    f"a saved curve holds its field for a memory of {self.memories.max():g} a.u., "
                    f"got {memory:g}; call memory_curve with longer memories"
                )
            self._solved = Forecaster(self._inputs, max(memory, float(self.memories.max())))
        return self._solved

    def error(self, memory: float) -> float:
        """Return ε at any memory, computed and not interpolated.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
            >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
            >>> print(f"{curve.error(1.0):.2e}")
            6.89e-04
        """
        return self.kernel(memory).error

    def kernel(self, memory: float) -> ForecastKernel:
        """Return the forecast from a memory of this length, in a.u.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
            >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
            >>> print(f"{curve.kernel(5.0).error:.1e}")
            1.1e-04
        """
        memory = checks.real("memory", memory, minimum=0.0)
        return ForecastKernel(self._forecaster(memory), memory, self.warnings)

    def time(self, share: float) -> float:
        """Return the memory, in a.u., at which ε has fallen to `share` · ε(0).

        It is a root of ε itself, so it does not depend on `memories` and may lie beyond them. With
        a warning, it is NaN if the noise hides it, and infinite if it is too long to find.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
            >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
            >>> print(f"{curve.time(0.1):.3f} a.u.")
            0.177 a.u.
        """
        from scipy.optimize import brentq

        if not 0 < checks.real("share", share) <= 1:
            raise ValueError(f"share must be above 0 and at most 1, got {share}")
        if share == 1:
            return 0.0
        target = share * self.memoryless_error
        floor = self._found["memoryless_floor"]
        # Below √2 times the floor, the noise makes up more than half of ε².
        if target <= max(math.sqrt(2) * floor, _SMALLEST_TARGET * self.noise):
            warn(
                f"the noise hides the memory time: {share:g} of ε(0) is {target:.3g}, and noise = "
                f"{self.noise:g} alone costs {floor:.3g}; lower noise or raise share"
            )
            return math.nan
        known = {0.0: self.memoryless_error} | dict(zip(self.memories, self.errors, strict=True))
        with contextlib.suppress(TooLargeError):
            while min(known.values()) > target and self._can_search_beyond(max(known)):
                longer = max(2 * max(known), self.horizon)
                known[longer] = self.error(longer)
        if min(known.values()) > target:
            longest = max(known)
            warn(
                f"ε is still {known[longest] / self.memoryless_error:.3g} of ε(0) at a memory of "
                f"{longest:g} a.u., above share = {share:g}; give longer memories"
            )
            return math.inf
        high = min(memory for memory, error in known.items() if error <= target)
        low = max(memory for memory in known if memory < high)

        def excess(memory: float) -> float:
            return math.log((known[memory] if memory in known else self.error(memory)) / target)

        return float(brentq(excess, low, high, xtol=1e-12 * high, rtol=1e-6))

    def _can_search_beyond(self, memory: float) -> bool:
        if isinstance(self._inputs.field, ResolvedField):
            return False
        large = self._forecaster(memory).model.unknowns > _MANY_UNKNOWNS
        return memory < (4 if large else _SEARCHED_HORIZONS) * self.horizon

    def summary(self) -> dict[str, str]:
        last = int(self.memories.argmax())
        populations = populations_of(self.prior)
        system = self.system.size_text()
        if self.system.reduction is not None:
            system += (
                f"; reduced for one run ({self.system.reduction}), so this is not the curve of the "
                "whole molecule"
            )
        observed = "all of Q"
        if self.observables is not None:
            observed = f"{len(self.observables)} values"
        if self._set_name:
            observed += f" ({self._set_name})"
        field = "off"
        if isinstance(self._field, ResolvedField):
            field = f"{self._field.description}, at t = {self.present:g}"
        return {
            "system": system,
            "prior": f"{(populations > _POPULATED).sum()} states above 1e-6, the largest at "
            f"{populations.max():.4g}",
            "observed": observed,
            "field": field,
            "noise": f"{self.noise:g}",
            "horizon": duration(self.horizon),
            "error without memory": f"{self.memoryless_error:.3e}, over a noise floor of "
            f"{self._found['memoryless_floor']:.3e}",
            "longest memory": f"{duration(self.memories[last])}, of {len(self.memories)}",
            "error there": f"{self.errors[last]:.3e}, over a noise floor of {self.floor[last]:.3e}",
            "solved": f"{self._found['form']}, {self._found['unknowns']:,} unknowns; dropped pairs "
            f"add at most {self.dropped_bound.max():.0e}",
            **self._cautions(),
        }

    def _cautions(self) -> dict[str, str]:
        """Return the reasons why ε is not the memory of correlation alone, or may be wrong."""
        rows = {}
        operators = self.observables
        system = self.system
        # Real operators never see the imaginary part of Q, however many they are.
        if operators is not None and (
            len(operators) < system.n_orbitals**2 or not operators.imag.any()
        ):
            rows["unseen part of Q"] = (
                "it adds to ε even without repulsion, so this is not the memory of v_xc; compare "
                "with the same curve without repulsion"
            )
            if self._set_name in ("real", "populations", "density"):
                rows["unseen part of Q"] += (
                    '. It includes the current, which observables="density_and_current" adds'
                )
        populated = populations_of(self.prior) > _POPULATED
        has_spin = system.spins is not None and system.spins[populated].any()
        if has_spin or system.n_electrons % 2:
            rows["open shell"] = (
                "Q is summed over spin, so part of exchange lands in the correlation term C, and "
                "any memory that it has counts in ε"
            )
        if self.warnings:
            rows["warnings"] = "; ".join(self.warnings)
        return rows

    def save(self, path: str | Path) -> None:
        """Write the curve, its inputs and its system to an HDF5 file, which `load` reads.

        Examples:
            >>> import rdmcore
            >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
            >>> curve = rdmcore.memory_curve(system, [0.6, 0.3, 0.1], noise=1e-4, horizon=5)
            >>> curve.save("dimer.h5")
            >>> print(f"{rdmcore.load('dimer.h5').memoryless_error:.4f}")
            0.5251
        """
        hdf5.save(path, "memory_curve", self.to_tree())

    def to_tree(self) -> Tree:
        """Return the curve as it is stored."""
        warnings = np.array(self.warnings) if self.warnings else None
        field = None if self._field is None else vars(self._field)
        inputs = vars(self._inputs) | {"field": field}
        del inputs["system"]
        return self._found | {
            "system": self.system.to_tree(),
            "inputs": inputs,
            "warnings": warnings,
            "observable_set": self._set_name or None,
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        """Return a stored curve."""
        inputs = tree["inputs"]
        if inputs.get("field") is not None:
            inputs = inputs | {"field": ResolvedField(**inputs["field"])}
        names = ("memories", "errors", "floor", "dropped_bound", "form", "unknowns")
        found = {name: tree[name] for name in (*names, "memoryless_error", "memoryless_floor")}
        found |= {name: tree[name] for name in ("warnings", "observable_set") if name in tree}
        return cls(ForecastInputs(System.from_tree(tree["system"]), **inputs), found, None)


kinds.register_tree("memory_curve", MemoryCurve.from_tree)


def memory_curve(
    system: System,
    prior: ArrayLike | Trajectory,
    *,
    noise: float,
    horizon: float,
    memories: ArrayLike | None = None,
    observables: ArrayLike | str | None = None,
    field: FieldLike = None,
    time: float | None = None,
) -> MemoryCurve:
    """ε(T)² = tr(F J(T)⁻¹), with J(T) = I + [W(0)ᵀW(0) + ∫ W(s)ᵀW(s) ds] / σ² over [−T, 0].

    This measures how much a forecast of Q gains from having watched Q for a time T, its memory.
    The present many-electron state is P = ρ̄ + √ρ̄ X √ρ̄, where the Hermitian X has standard normal
    coordinates, given that tr P = 1. W(s) maps X to Q at the time s from the present, and F is the
    mean of WᵀW over [0, τ]. ε is the root-mean-square Frobenius error of the best linear forecast
    of Q over that time. The curve's `errors` has one entry for each of `memories`.

    Args:
        system: The molecule.
        prior: ρ̄: populations `(n,)`, a density matrix `(n, n)`, or a result, which gives its last
            populations.
        noise: σ, the standard error of each coordinate of Q(0), and of its mean over 1 a.u.
        horizon: τ, how far ahead the forecast reaches, in a.u.
        memories: The T, in a.u. By default 0, and 29 from τ/500 to 4τ in equal ratios.
        observables: What is observed and forecast in place of Q: a name as in `observable_set`,
            such as `"density"` or `"dipole"`, or Hermitian operators `(m, K, K)`. The noise and ε
            are then in the units of their values. For `"real"` they are those of Q, with the
            Frobenius norm of Re Q. What is left out of Q, such as the current, adds to ε even
            without repulsion.
        field: A field that is on, of any kind but an array. It is read from `time` − T to
            `time` + τ, even before 0. It may be a result's `drive`.
        time: The present, on the field's clock. By default the last time of a result as prior.

    Examples:
        >>> import rdmcore
        >>> system = rdmcore.models.hubbard(2, u=1.0).solve(spin="singlet")
        >>> prior = [0.6, 0.3, 0.1]
        >>> curve = rdmcore.memory_curve(system, prior, noise=1e-4, horizon=5, memories=[0, 1, 5])
        >>> print(*(f"{error:.1e}" for error in curve.errors))
        5.3e-01 6.9e-04 1.1e-04
    """
    require_system(system)
    noise = checks.positive("noise", noise)
    horizon = checks.positive("horizon", horizon)
    if not 1e-100 < noise < 1e100:  # So that its square neither overflows nor vanishes.
        raise ValueError(f"noise must lie between 1e-100 and 1e100, got {noise:g}")
    lengths = _checked_memories(memories, horizon)
    operators = None if observables is None else _operators(observables, system)
    time = None if time is None else checks.real("time", time)
    if time is None and isinstance(prior, Trajectory):
        time = float(prior.times[-1])
    if time is None and field is not None:
        raise ValueError("field needs time, the moment of the forecast on the field's clock")
    present = None if field is None else time
    with collected_warnings() as warnings:
        mean_state = checked_prior(prior, system)
        warn_beyond_reduction(system, mean_state, noise, field)
        if system.evidence is not None:
            system.evidence.check_populations(populations_of(mean_state), noise)
        inputs = ForecastInputs(system, mean_state, noise, horizon, operators, field, present)
        solved = Forecaster(inputs, float(lengths.max()))
    with_zero = np.append(lengths, 0.0)
    errors = solved.errors(with_zero)
    floor = solved.floor(with_zero)
    found = {
        "memories": lengths,
        "errors": errors[:-1],
        "floor": floor[:-1],
        "dropped_bound": solved.dropped_bound(lengths, errors[:-1]),
        "memoryless_error": float(errors[-1]),
        "memoryless_floor": float(floor[-1]),
        "form": solved.form,
        "unknowns": solved.model.unknowns,
        "warnings": warnings,
        "observable_set": observables if isinstance(observables, str) else "",
    }
    return MemoryCurve(inputs, found, solved)


def _checked_memories(memories: ArrayLike | None, horizon: float) -> RealArray:
    if memories is None:
        return np.append(0.0, np.geomspace(horizon / 500, 4 * horizon, 29))
    lengths = np.atleast_1d(checks.real_array("memories", memories)).copy()
    if lengths.ndim != 1 or lengths.size == 0:
        raise ValueError(f"memories must be a list of at least one time, got shape {lengths.shape}")
    if lengths.min() < 0:
        raise ValueError(f"memories must not be negative, got {lengths.min():g}")
    return lengths


def _operators(observables: ArrayLike | str, system: System) -> Array:
    operators = checked_observables(observables, system)
    size = system.n_orbitals
    has_real_count = len(operators) == size * (size + 1) // 2
    if has_real_count and np.array_equal(operators, checked_observables("real", system)):
        # They are made orthonormal, or the curve would change under a rotation of the orbitals.
        return np.asarray(operators / np.linalg.norm(operators, axis=(1, 2), keepdims=True))
    return operators
