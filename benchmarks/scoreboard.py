"""The standard score of the three baselines. Usage: python benchmarks/scoreboard.py"""

import time

import numpy as np
from common import ROOT, publish

import rdmcore
from rdmcore.base.resources import available_cores
from rdmcore.functionals import LDA, AdiabaticallyExact, HartreeFock
from rdmcore.studies.scoreboard import FROZEN, error_text

MOST_SECONDS = 600  # On two cores, with no exact run kept.
BASELINES = {
    "Hartree-Fock": HartreeFock(),
    "LDA": LDA(),
    "adiabatically exact": AdiabaticallyExact(),
}

if __name__ == "__main__":
    wall = time.perf_counter()
    processor = time.process_time()
    board = rdmcore.score(BASELINES, cache=False)
    wall = time.perf_counter() - wall
    processor = time.process_time() - processor
    print(board)
    rdmcore.plot.scoreboard(board).savefig(ROOT / "docs/pictures/scoreboard.png", dpi=100)

    texts = {name: {case: board[name, case].text() for case in board.cases} for name in BASELINES}
    texts[FROZEN] = {case: error_text(curve.motion) for case, curve in board.exact.items()}
    publish("scoreboard", [{"functional": name} | row for name, row in texts.items()], "score.md")
    columns = board.columns()
    cost = {
        "cores": available_cores(),
        "elapsed (s)": wall,
        "processor time (s)": processor,
        "largest `step_error` / `error`": float(
            np.nanmax(columns["step_error"] / columns["error"])
        ),
        "goal": f"{MOST_SECONDS} s",
    }
    publish("scoreboard_cost", [cost], "score.md")
    missed = wall > MOST_SECONDS or np.isinf(board.errors).any()
    raise SystemExit("a goal is missed" if missed else 0)
