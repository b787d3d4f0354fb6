"""The arguments of `propagate`, checked once. They are passed on as one frozen object."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rdmcore.backends.fastest import BACKENDS
from rdmcore.base import checks
from rdmcore.base.resources import thread_count
from rdmcore.fields.sampling import NODES, checked_every, checked_grid
from rdmcore.schemes.linear import ConstrainedScheme, RawScheme
from rdmcore.schemes.pure import PureScheme
from rdmcore.schemes.scheme import Scheme
from rdmcore.systems.system import System
from rdmcore.window.layout import Layout, checked_layout, checked_r_tol

# The first scheme of each method holds for every start. The others are taken where cheaper.
METHODS: dict[str, tuple[type[Scheme[Any]], ...]] = {
    "constrained": (ConstrainedScheme,),
    "raw": (RawScheme,),
    "pure": (PureScheme,),
    "auto": (ConstrainedScheme, PureScheme),
}

# The defaults of `tolerance`, for an automatic window and for a given one.
AUTO_TOLERANCE = 1e-8
FIXED_TOLERANCE = 1e-6

_STORED_NUMBERS = ("r_tol", "tolerance", "noise", "seed")
_STORED_IF_GIVEN = ("initial", "states", "observables")


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """`propagate` documents each of these. Those that depend on the system are checked with it."""

    dt: float
    steps: int
    delay: int | str = "auto"
    stride: int | None = None
    lags: str = "aligned"
    method: str = "constrained"
    r_tol: float = 1e-12
    history: ArrayLike | None = None
    initial: ArrayLike | None = None
    states: ArrayLike | None = None
    observables: ArrayLike | str | None = None
    tolerance: float | None = None
    noise: float = 0.0
    seed: int = 0
    sampling: str = "left"
    keep_state: bool = False
    backend: str = "auto"
    threads: int | None = None
    every: int = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        dt, steps = checked_grid(self.dt, self.steps)
        if isinstance(self.delay, str) and self.delay != "auto":
            raise ValueError(f'delay must be an integer or "auto", got {self.delay!r}')
        checked_layout(1 if self.automatic else self.delay, self.stride, self.lags)
        if self.tolerance is not None:
            checks.tolerance(self.tolerance)
            if self.automatic:
                checks.positive("tolerance", self.tolerance)
        checks.choice("method", self.method, METHODS)
        checks.choice("sampling", self.sampling, NODES)
        checks.choice("backend", self.backend, BACKENDS)
        thread_count(self.threads)
        checked = {
            "dt": dt,
            "steps": steps,
            "stride": None if self.stride is None else checks.integer("stride", self.stride),
            "r_tol": checked_r_tol(self.r_tol),
            "noise": checks.real("noise", self.noise, minimum=0.0),
            "seed": checks.integer("seed", self.seed, minimum=0),
            "keep_state": checks.boolean("keep_state", self.keep_state),
            "every": checked_every(self.every),
        }
        if self.progress is not None:
            checked["progress"] = checks.boolean("progress", self.progress)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def named(cls, options: Mapping[str, Any]) -> Self:
        """Return the options of a call that takes `**options`, naming any that is misspelt."""
        require_options(options)
        if missing := {"dt", "steps"} - set(options):
            raise TypeError(f"propagate needs the argument {min(missing)!r}")
        return cls(**options)

    @property
    def automatic(self) -> bool:
        """Whether the window is still to be chosen."""
        return isinstance(self.delay, str)

    @property
    def layout(self) -> Layout:
        """The window that was asked for, or the shortest that may be chosen."""
        return checked_layout(0 if self.automatic else self.delay, self.stride, self.lags)

    @property
    def largest_error(self) -> float:
        """`tolerance`, or its default."""
        if self.tolerance is not None:
            return float(self.tolerance)
        return AUTO_TOLERANCE if self.automatic else FIXED_TOLERANCE

    @property
    def rows(self) -> int:
        """The number of times that the result keeps."""
        return self.steps // self.every + 1

    def row_entries(self, system: System, state_axes: int) -> int:
        """Return the complex numbers of one such time: Q, the state, and 3 for the diagnostics."""
        state: int = system.n_states**state_axes if self.keep_state else 0
        return system.n_orbitals**2 + state + 3

    def of_scheme(self) -> dict[str, Any]:
        """Return the keyword arguments of a `Scheme`."""
        return {"r_tol": self.r_tol, "noise": self.noise, "seed": self.seed}

    def inputs(self) -> dict[str, Any]:
        """Return what a result records of them, beside its own attributes."""
        inputs = {name: getattr(self, name) for name in _STORED_NUMBERS}
        inputs |= {"tolerance": self.largest_error, "history_given": self.history is not None}
        for name in _STORED_IF_GIVEN:
            if (value := getattr(self, name)) is not None:
                inputs[name] = value if isinstance(value, str) else np.array(checks.to_host(value))
        return inputs

    @classmethod
    def of_result(cls, fields: Mapping[str, Any], **others: Any) -> Self:
        """Return the options that gave a result with these attributes, changed by `others`."""
        drive = fields["drive"]
        inputs = fields["inputs"]
        names = ("delay", "stride", "lags", "method", "every", "backend")
        options = {name: fields[name] for name in names}
        options |= {name: inputs.get(name) for name in _STORED_NUMBERS + _STORED_IF_GIVEN}
        options |= {"dt": drive.dt, "steps": drive.steps, "sampling": drive.sampling}
        return cls(**options | others)


OPTIONS = [field.name for field in dataclasses.fields(Options)]


def require_options(options: Iterable[str]) -> None:
    """Refuse a name that is not a keyword argument of `propagate`."""
    for name in options:
        if name == "keep":
            raise TypeError('keep needs method="tdci", since a delay scheme runs on Q itself')
        if name not in OPTIONS:
            raise TypeError(f"propagate has no argument {name!r}{checks.suggestion(name, OPTIONS)}")
