"""Whole calls against their baselines."""

from functools import partial

import numpy as np
from common import COARSE, FINE, Case, checked_error, interleaved

import rdmcore
from rdmcore import _core
from rdmcore.base.execution import Execution
from rdmcore.base.resources import single_threaded_blas
from rdmcore.runs.options import Options
from rdmcore.runs.plan import prepare
from rdmcore.runs.run import Run

HEADLINE = Case("HeH+/6-31G", *FINE, 160, 5)
# Each case with its goal against the SVD baseline, and the bound on its error.
GOALS = {
    HEADLINE: (350, 1e-9),
    Case("HeH+/6-31G", *COARSE, 80, 1): (60, 1e-9),
    Case("HeH+/STO-3G", *FINE, 160, 1): (30, 1e-9),
    Case("H2/6-31G**", *COARSE, 24, 5): (30, 1e-9),
    Case("HeH+/6-31G", *FINE, 16, 1): (1, 0.5),  # Too little memory: its error is the scheme's.
}


def prepared(case, **options):
    window = Options(dt=case.dt, steps=case.steps, delay=case.delay, stride=case.stride, **options)
    return prepare(case.given["system"], case.pulse, window)


def window_matrix(case):
    """Return the real M, with all K² rows of each block, of a window in the middle of the pulse."""
    plan = prepared(case)
    model = plan.scheme.model
    times = int(case.pulse.support[1] / case.dt / 2) + np.arange(case.delay + 1) * case.stride
    blocks = plan.scheme.blocks(plan.execution).at(times)(slice(None))
    entries = (model.directions.real + model.directions.imag).reshape(len(model.directions), -1)
    return (entries.T @ blocks).reshape(-1, plan.scheme.unknowns)


def svd_row(case):
    goal, bound = GOALS[case]
    matrix = window_matrix(case)
    repeats = max(1, int(2e8 / (matrix.size * matrix.shape[1] + 1e6)))

    def baseline():
        with single_threaded_blas():
            for _ in range(repeats):
                np.linalg.svd(matrix, full_matrices=False)

    def run():
        return case.run(threads=2, tolerance=np.inf)

    rounds = int(np.clip(4 / run().seconds, 3, 21))
    (ours, svds), (results, _) = interleaved(rounds, run, baseline)
    windows = int(case.pulse.support[1] / case.dt) + 1
    ratio = windows * svds / repeats / ours
    return {
        "case": str(case),
        "M": "{} × {}".format(*matrix.shape),
        "SVDs": windows,
        "baseline (s)": windows * svds / repeats,
        "rdmcore (ms)": 1e3 * ours,
        "ratio": ratio,
        "goal": f"{goal}, {'met' if ratio >= goal else 'missed'}",
        "largest MAE": checked_error(case, results, bound),
    }


def against_the_svd():
    return [svd_row(case) for case in GOALS]


def second_thread():
    wide, chain = Case("H2/6-31G**", *COARSE, 24, 5), Case("H6/STO-3G", *COARSE, 24, 10)
    one_lane = {"delay": 120, "stride": 1}
    rows = []
    for case, method in [
        (HEADLINE, "constrained"),
        (wide, "constrained"),
        (wide._replace(**one_lane), "constrained"),
        (wide._replace(**one_lane, steps=600, cycles=99), "constrained"),
        (chain, "pure"),
        (chain._replace(**one_lane), "pure"),
    ]:
        runs = [partial(case.run, method=method, threads=count) for count in (1, 2)]
        (one, two), results = interleaved(2, *runs)
        checked_error(case, results[0] + results[1], 1e-8)
        rows.append(
            {
                "case": str(case),
                "scheme": method,
                "gain": one / two,
                "goal": f"1.7, {'met' if one / two >= 1.7 else 'missed'}",
            }
        )
    return rows


def window_kernels():
    """Time the folding of rows into a triangle, of which a driven step mostly consists."""
    import scipy.linalg.lapack

    rows, random = [], np.random.default_rng(0)
    square = random.standard_normal((768, 768))
    for unknowns in (99, 575):
        stack = random.standard_normal((2400, unknowns))
        repeats = max(1, int(3e9 / (2 * stack.size * unknowns)))
        chunks = [np.asfortranarray(chunk) for chunk in np.split(stack, len(stack) // 48)]
        flops = 2 * repeats * len(stack) * unknowns**2

        def lapack(chunks=chunks, repeats=repeats, unknowns=unknowns):
            triangle = np.eye(unknowns, order="F")
            for chunk in chunks * repeats:
                triangle = scipy.linalg.lapack.dtpqrt(0, 16, triangle, chunk, overwrite_a=True)[0]

        for name in _core.instruction_sets():

            def ours(name=name, stack=stack, repeats=repeats):
                return [
                    _core.DenseSolver(stack, 1e-12, Execution(1, name)).rank for _ in range(repeats)
                ]

            with single_threaded_blas():
                seconds, _ = interleaved(
                    5, ours, lapack, lambda: [square @ square for _ in range(4)]
                )
            rate, gemm = flops / seconds[0] / 1e9, 8 * 768**3 / seconds[2] / 1e9
            rows.append(
                {
                    "unknowns": unknowns,
                    "kernels": name,
                    "Gflop/s": rate,
                    "DGEMM Gflop/s": gemm,
                    "share": f"{rate / gemm:.0%}",
                    "against LAPACK's dtpqrt": seconds[1] / seconds[0],
                }
            )
    return rows


def pure_scheme():
    case = Case("LiH/STO-3G", *FINE, 16, 25)
    plan = prepared(case, method="pure")

    def twin():
        with single_threaded_blas():
            run, model = Run(plan), plan.scheme.model
            pieces = plan.scheme.reference_pieces(
                np, plan.options.layout, run.history, plan.execution
            )
            return np.concatenate([run.history, *(model.rdm(piece.values) for piece in pieces)])

    (ours, theirs), (results, twins) = interleaved(1, lambda: case.run(method="pure"), twin)
    return [
        {
            "case": str(case),
            "rdmcore (s)": ours,
            "reference back end (s)": theirs,
            "ratio": theirs / ours,
            "goal": 5,
            "largest MAE": checked_error(case, results, 1e-9),
            "largest MAE of the reference": checked_error(case, twins, 1e-9),
        }
    ]


def sweeps():
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Client, LocalCluster

    grid = {"delay": list(range(16, 36, 2)), "stride": list(range(30, 50, 2))}

    def run(executor):
        return rdmcore.sweep(
            **HEADLINE.given, grid=grid, executor=executor, progress=False
        ).max_mae.max()

    def compared(name, executors):
        for executor in executors:  # Workers import the library on their first task.
            rdmcore.sweep(
                **HEADLINE.given, grid={"delay": [16, 17, 18, 19]}, stride=40, executor=executor
            )
        (one, two), errors = interleaved(2, *(lambda each=each: run(each) for each in executors))
        assert np.max(errors) < 1e-9
        return {
            "100 points on": name,
            "one worker (s)": one,
            "two (s)": two,
            "gain": one / two,
            "goal": 1.7,
        }

    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        rows = [compared("threads, the default", (one, two))]
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, **options) as small,
        LocalCluster(n_workers=2, **options) as large,
        Client(small) as one,
        Client(large) as two,
    ):
        return [*rows, compared("Dask processes", (one, two))]
