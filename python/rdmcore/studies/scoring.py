"""`score`: functionals against the exact dynamics."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TypeAlias

import numpy as np

from rdmcore.base.errors import warn
from rdmcore.functionals.functional import Functional, NotApplicableError
from rdmcore.storage.locks import Owned
from rdmcore.studies.cases import Case, checked_name, chosen_cases, require_distinct
from rdmcore.studies.exact_runs import ExactReference, ExactStudy, cache_folder
from rdmcore.studies.executors import ExecutorLike
from rdmcore.studies.points import describe_failure
from rdmcore.studies.runner import Study, run_study
from rdmcore.studies.score_point import ScorePoint, entry_of_error, observable_of
from rdmcore.studies.scoreboard import Entry, ExactCurve, Scoreboard
from rdmcore.systems.hamiltonian import Hamiltonian

FunctionalLike: TypeAlias = Functional | Callable[[Hamiltonian], Functional | None]
_Names: TypeAlias = tuple[str, str]  # Of a functional and of a case.

_PLAIN_FUNCTION = (
    "score calls a plain function with the Hamiltonian, and expects a functional or None. "
    "A function of past belongs in XC or Correlation"
)
_NOT_SENT = (
    "If the functional or the field cannot be pickled, define it at the top of a module, "
    "or use the default executor or Dask"
)


def score(
    functionals: Mapping[str, FunctionalLike] | Sequence[Functional] | Functional,
    cases: Iterable[str | Case] | str | Case | None = None,
    *,
    executor: ExecutorLike = None,
    cache: str | Path | bool = True,
    progress: bool | None = None,
) -> Scoreboard:
    """Run each functional on each case, and measure its error against the exact dynamics.

    The error is the number of misplaced electrons, ½ Σ |n − n_exact| over the sites, as a mean over
    time. For a molecule the sum is over the eigenvalues of Q − Q_exact. Each run is repeated with
    a third of the time step, and if need be a ninth, until it changes by less than 2% of its error.
    A run that warns, blows up or raises an error gets no number, and the rest go on.

    Args:
        functionals: By name. In place of a functional, give a function that builds one from a
            case's `Hamiltonian`, and returns None where it does not apply.
        cases: Names of standard cases, and your own `Case` objects. By default `"dimer"`,
            `"chain"`, `"helium"`, `"scattering"` and `"HeH+"`.
        executor: As in `sweep`. The default threads may call one functional at the same time.
        cache: The folder that keeps the exact runs, or False for none. By default it is the
            variable `RDMCORE_CACHE`, or else `rdmcore` in `XDG_CACHE_HOME` or in `~/.cache`.
        progress: Whether to show a bar. By default, at a terminal.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=1.0)
        >>> case = rdmcore.Case("kick", dimer, rdmcore.Kick(0.1), dt=0.2, steps=50)
        >>> print(rdmcore.score({"TDHF": rdmcore.functionals.HartreeFock()}, [case], cache=False))
        Scoreboard: misplaced electrons, as a mean over time
                             kick
          TDHF             0.0283
          (nothing moves)  0.0469
    """
    named = _named(functionals)
    chosen = chosen_cases(cases)
    folder = cache_folder(cache)
    entries: dict[_Names, Entry] = {}
    pending: list[tuple[str, Functional, Case]] = []
    for case in chosen:
        for name, given in named.items():
            try:
                pending.append((name, _suited(given, case.hamiltonian), case))
            except Exception as error:
                entries[name, case.name] = entry_of_error(error)

    needed = list(dict.fromkeys(case for *_, case in pending))
    references = ExactStudy(needed, folder)
    run_study(references, None, executor, progress)
    exact = {case: references.runs[index] for index, case in enumerate(needed)}
    for case, run in exact.items():
        for text in run.warnings:
            warn(f"in the exact run of {case.name!r}, {text}")

    pending.sort(key=lambda item: -item[2].hamiltonian.n_orbitals)  # The longest start first.
    points = {(name, case.name): ScorePoint(f, case, exact[case]) for name, f, case in pending}
    run_study(_ScoreStudy(points, entries), None, executor, progress)
    curves = {case.name: _curve(case, run) for case, run in exact.items()}
    return Scoreboard(tuple(named), tuple(case.name for case in chosen), entries, curves)


def _named(functionals: object) -> dict[str, FunctionalLike]:
    """Return the functionals by name. One that was given none is named as it prints."""
    if isinstance(functionals, Functional):
        functionals = [functionals]
    if isinstance(functionals, Mapping):
        pairs = list(functionals.items())
    elif isinstance(functionals, list | tuple):
        pairs = [(repr(functional), functional) for functional in functionals]
    else:
        raise TypeError(
            'functionals must map names to functionals, as in {"TDHF": functionals.HartreeFock()}, '
            f"got {functionals!r:.70}"
        )
    require_distinct("functional", [checked_name("functional", name) for name, _ in pairs])
    for name, given in pairs:
        if not isinstance(given, Functional) and not callable(given):
            raise TypeError(
                f"{name!r} must be a functional, or a function that builds one from a "
                f"Hamiltonian, got {given!r:.70}"
            )
    return dict(pairs)


def _suited(given: FunctionalLike, hamiltonian: Hamiltonian) -> Functional:
    """Return the functional for a Hamiltonian, or raise `NotApplicableError`."""
    functional = given if isinstance(given, Functional) else _built(given, hamiltonian)
    functional.require(hamiltonian)
    return functional


def _built(build: Callable[[Hamiltonian], object], hamiltonian: Hamiltonian) -> Functional:
    try:
        functional = build(hamiltonian)
    except (AttributeError, TypeError) as error:
        error.add_note(_PLAIN_FUNCTION)
        raise
    if functional is None:
        raise NotApplicableError("its function returns None")
    if not isinstance(functional, Functional):
        raise TypeError(f"{_PLAIN_FUNCTION}; got {type(functional).__name__}")
    return functional


def _curve(case: Case, run: ExactReference) -> ExactCurve:
    observable = observable_of(case, run)
    times = np.arange(len(run.values)) * case.every * case.dt
    signal = observable.of(run.values)
    return ExactCurve(times, signal, observable.label, run.motion, "; ".join(run.warnings))


class _ScoreStudy(Study[Entry]):
    """It adds the entry of each point to `entries`, and stores none: functions have no hash."""

    NAME = "the score"
    UNIT = "entry"
    EVEN = False

    def __init__(self, points: dict[_Names, ScorePoint], entries: dict[_Names, Entry]) -> None:
        self.points = list(points.values())
        self._names = list(points)
        self._entries = entries

    def storing(self, path: Owned | None, overwrite: bool) -> AbstractContextManager[list[int]]:
        return nullcontext([])

    def record(self, index: int, outcome: Entry | Exception) -> None:
        if isinstance(outcome, Exception):  # The executor's own: a point catches those of its run.
            outcome = Entry("failed", f"{describe_failure(outcome)}. {_NOT_SENT}")
        self._entries[self._names[index]] = outcome
