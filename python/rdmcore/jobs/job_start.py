"""The key `initial_as`, which says in what basis a job's `initial` is written."""

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.jobs.job_tables import TableChecker
from rdmcore.studies.parameter_grid import Keywords
from rdmcore.studies.state_choice import STATE_KEYS, StateChoice
from rdmcore.systems.subspace import unit_vector

MEANINGS = ("amplitudes", "ci_vector")


class StartReader:
    """Writes `initial` in the basis of the run. Points with equal inputs share the outcome."""

    def __init__(self, checker: TableChecker) -> None:
        self._checker = checker
        self._starts: dict[tuple[object, ...], Keywords] = {}

    def resolved(self, keywords: Keywords) -> Keywords:
        """Return keywords with the same meaning, and without `initial_as`."""
        meaning = checks.choice("initial_as", keywords["initial_as"], MEANINGS)
        initial = keywords.get("initial")
        if not getattr(initial, "ndim", 0):
            raise self._checker.mistake("initial_as needs initial, as a list or a file")
        is_tdci = keywords.get("method") == "tdci"
        states = StateChoice.from_keywords(keywords)
        key = (id(keywords["system"]), id(initial), repr(states), meaning, is_tdci)
        if key not in self._starts:
            self._starts[key] = self._start(keywords, states, meaning == "ci_vector", is_tdci)
        others = {k: v for k, v in keywords.items() if k not in (*STATE_KEYS, "initial_as")}
        return others | self._starts[key]

    def _start(
        self, keywords: Keywords, states: StateChoice, is_ci_vector: bool, is_tdci: bool
    ) -> Keywords:
        """Return the keywords that choose the states and the start."""
        initial: Array = checks.array("initial", keywords["initial"])
        if states.matrix_free or states.reduces:
            if not is_ci_vector:
                raise self._checker.mistake(
                    "matrix_free and reduce find no stationary states, so initial cannot hold "
                    "their amplitudes; give an index or a CI vector"
                )
            return states.given() | {"initial": initial}
        problem, _ = states.apply(keywords["system"], None, None, is_tdci=is_tdci and is_ci_vector)
        if problem.as_system is None:
            return {"initial": initial, "matrix_free": True}
        if is_ci_vector:
            initial = problem.state(unit_vector(initial))
        return {"system": problem, "initial": initial}
