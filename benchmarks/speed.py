"""Whole calls against their baselines."""

import time
import timeit
from functools import partial
from unittest import mock

import numpy as np
from common import COARSE, FINE, Case, checked_error, interleaved
from threadpoolctl import threadpool_limits

import rdmcore
from rdmcore import _core
from rdmcore.backends import cpu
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
    blocks = plan.scheme.blocks(plan.execution).at(times).built(plan.execution)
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


def timed_parts(case):
    """Return a run, and the seconds of its driven steps, its field-free ones, and the rest."""
    seconds = dict.fromkeys(("run_driven", "run_steady"), 0.0)

    def timed(name, function, *arguments):
        started = time.perf_counter()
        outputs = function(*arguments)
        seconds[name] += time.perf_counter() - started
        return outputs

    wrapped = {name: partial(timed, name, getattr(_core, name)) for name in seconds}
    with mock.patch.multiple(_core, **wrapped):
        (whole,), ((result,),) = interleaved(1, partial(case.run, threads=2))
    return result, [*seconds.values(), whole - sum(seconds.values())]


def dgemm_rate():
    """Return the operations in a second of NumPy's best product of two matrices, on two threads."""
    square = np.random.default_rng(0).standard_normal((1024, 1024))
    with threadpool_limits(2):
        seconds = min(timeit.repeat(lambda: square @ square, number=1, repeat=10))
    time.sleep(0.3)  # OpenBLAS's threads spin for a while after a product.
    return 2 * len(square) ** 3 / seconds


def share_row(case, runs, rate):
    results, seconds = zip(*runs, strict=True)
    checked_error(case, results, 1e-8)
    driven, steady, rest = np.min(seconds, axis=0)

    chosen = case._replace(delay=results[0].delay, stride=results[0].stride)
    work = prepared(chosen).work
    fresh = cpu.fresh_factor_flops(work)
    window = cpu.block_flops(work) + cpu.sliding_factor_flops(work) + cpu.driven_fit_flops(work)
    start = work.layout.span * cpu.block_flops(work) + work.layout.stride * fresh
    steady_flops = fresh + work.steady * cpu.steady_fit_flops(work)
    return {
        "case": str(chosen) + (", automatic" if case.delay == "auto" else ""),
        "unknowns": work.unknowns,
        "a driven step (µs)": 1e6 * driven / work.driven,
        "share": f"{(start + work.driven * window) / driven / rate:.0%}",
        "a field-free step (µs)": 1e6 * steady / work.steady if work.steady else "",
        "its share": f"{steady_flops / steady / rate:.0%}" if work.steady else "",
        "the rest of the call (ms)": 1e3 * rest,
        "DGEMM (Gflop/s)": rate / 1e9,
    }


def share_of_dgemm():
    widest = Case("LiH/STO-3G", *COARSE, 150, 6, cycles=99)
    *enough_memory, _ = GOALS
    runs = {case: [] for case in (Case("HeH+/6-31G", *FINE), *enough_memory, widest)}
    rate = 0
    for _ in range(6):  # In turns, so that each meets the machine at its best.
        rate = max(rate, dgemm_rate())
        for case, own in runs.items():
            own += [timed_parts(case) for _ in range(1 if case is widest else 3)]
    return [share_row(case, own, rate) for case, own in runs.items()]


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
