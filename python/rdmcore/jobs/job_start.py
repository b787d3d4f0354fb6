"""A job's start in the states of its run: `initial` as `initial_as` explains it, or a hole."""

from rdmcore.base import checks
from rdmcore.base.types import Array
from rdmcore.jobs.job_tables import TableChecker
from rdmcore.studies.parameter_grid import Keywords
from rdmcore.studies.state_choice import EIGENSTATE_KEYS, STATE_KEYS, StateChoice
from rdmcore.systems.subspace import OutsideStatesError, unit_vector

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
        states = StateChoice.from_keywords(keywords)
        is_tdci = keywords.get("method") == "tdci" and states.may_skip_states(
            keywords.get("keep", ())
        )
        key = (id(keywords["system"]), id(initial), repr(states), meaning, is_tdci)
        if key not in self._starts:
            self._starts[key] = self._start(keywords, states, meaning == "ci_vector", is_tdci)
        others = {k: v for k, v in keywords.items() if k not in (*STATE_KEYS, "initial_as")}
        return others | self._starts[key]

    def resolved_hole(self, keywords: Keywords) -> Keywords:
        """Do the same for keywords whose `initial` is the CI vector that `ionize` gave."""
        try:
            return self.resolved(keywords | {"initial_as": "ci_vector"})
        except OutsideStatesError:
            chosen = " and ".join(key for key in EIGENSTATE_KEYS if key in keywords)
            raise self._checker.mistake(
                "the hole of ionize does not lie within the cation's kept states; run without "
                f"{chosen}, and with reduce = true for a large space"
            ) from None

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
