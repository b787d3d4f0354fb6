"""The figures of Bhat, Bassi, Ranka and Isborn, each with the numbers behind it."""

from functools import cache, partial, partialmethod
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from rdmcore.analysis.error_measures import mae
from rdmcore.analysis.observables import natural_occupations
from rdmcore.fields.pulses import SinePulse
from rdmcore.figures.drawings import Columns, Figure, as_columns, write_figures
from rdmcore.figures.paper_molecules import MOLECULES, molecule
from rdmcore.figures.plots.axes import MEMORY, TIME
from rdmcore.runs.propagate import propagate
from rdmcore.runs.results import Propagation, Trajectory
from rdmcore.runs.tdci import tdci
from rdmcore.studies.sweep import sweep
from rdmcore.studies.sweep_result import Sweep
from rdmcore.systems.system import System

DT = 0.008268
STEPS = 20_000

_RMSE = "RMSE of $Q$ (electrons)"
_MAE = "MAE of $Q$ (electrons)"


class Case(NamedTuple):
    """One of the paper's systems, with its windows and its bound on the MAE."""

    molecule: str
    basis: str
    delay: int
    stride: int
    bound: float
    unit_stride_delay: int

    @property
    def name(self) -> str:
        return f"{self.molecule}/{self.basis}"

    @property
    def title(self) -> str:
        return self.name.replace("H+", "H$^+$").replace("H2", "H$_2$")

    def title_with(self, delay: int, stride: int) -> str:
        return rf"{self.title}, $\ell$ = {delay}, $k$ = {stride}"

    @property
    def pulse(self) -> SinePulse:
        return MOLECULES[self.molecule].pulse

    @property
    def system(self) -> System:
        return molecule(self.molecule, self.basis)


CASES = (
    Case("HeH+", "STO-3G", 160, 4, 4e-6, 160),
    Case("HeH+", "6-31G", 160, 5, 1.5e-9, 160),
    Case("H2", "STO-3G", 72, 1, 4e-7, 72),
    Case("H2", "6-31G", 220, 7, 1e-5, 850),
)


class _Figures:
    """Each public method draws one figure, and returns its columns of numbers."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.steps = 2400 if quick else STEPS
        self.exact = cache(self._exact)
        self.run = cache(self._run)

    def _exact(self, case: Case) -> Trajectory:
        return tdci(case.system, case.pulse, dt=DT, steps=self.steps, keep_state=True)

    def _run(self, case: Case, delay: int, stride: int, lags: str) -> Propagation:
        """Run the scheme with no tolerance, since the figures show its error."""
        run = partial(propagate, dt=DT, steps=self.steps, tolerance=np.inf, progress=False)
        return run(case.system, case.pulse, delay=delay, stride=stride, lags=lags)

    def _sweep(self, case: Case, grid: dict[str, list[int]], dt: float, **options: Any) -> Sweep:
        """Sweep over the duration of the other runs, in steps of `dt`."""
        steps = round(self.steps * DT / dt)
        options |= {"dt": dt, "steps": steps, "progress": False}
        return cast(Sweep, sweep(case.system, case.pulse, grid=grid, **options))

    def _delays(self, first: int, last: int) -> list[int]:
        return sorted({round(x) for x in np.geomspace(first, last, 3 if self.quick else 14)})

    def eigenvalues(self, figure: Figure) -> Columns:
        case = CASES[0]
        run = self.run(case, case.delay, case.stride, "aligned")
        values = natural_occupations(run)
        changes = np.abs(values - values[0])
        excess = np.trace(run.rdm, axis1=1, axis2=2).real - 2
        left, right = figure.subplots(1, 2)
        columns = {"time_au": run.times}
        for j, change, style in zip((1, 2), changes.T, ("-", "--"), strict=True):
            columns[f"change_{j}"] = change
            left.plot(run.times, change, style, lw=1.2, label=f"$j$ = {j}")
        left.set(xlabel=TIME, title=case.title)
        left.set_ylabel(r"$|\lambda_j(t) - \lambda_j(0)|$ (electrons)")
        left.margins(y=0.15)
        left.legend(loc="upper right", ncols=2)
        right.plot(run.times, excess, lw=0.6)
        right.set(xlabel=TIME, ylabel="tr $Q$ − 2 (electrons)", title=case.title)
        return columns | {"trace_minus_2": excess}

    def coefficients(self, figure: Figure) -> Columns:
        exact = self.exact(CASES[0])
        sizes = np.abs(np.asarray(exact.state))
        ax = figure.subplots()
        for j, size in enumerate(sizes.T):
            ax.plot(exact.times, size, label=f"$j$ = {j}" if size.any() else f"$j$ = {j} (triplet)")
        ax.set(xlabel=TIME, ylabel="CI coefficient $|a_j|$", title=CASES[0].title)
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        return {"time_au": exact.times} | {f"abs_a_{j}": sizes[:, j] for j in range(4)}

    def _errors(self, figure: Figure, *, unit_stride: bool) -> Columns:
        columns = {"time_au": self.exact(CASES[0]).times}
        for case, ax in zip(CASES, figure.subplots(2, 2).flat, strict=True):
            delay = case.unit_stride_delay if unit_stride else case.delay
            stride = 1 if unit_stride else case.stride
            for lags in ("aligned", "paper") if stride > 1 else ("aligned",):
                run = self.run(case, delay, stride, lags)
                columns[f"{case.name} {lags}"] = errors = mae(run, self.exact(case))
                label = f"{lags} lags" if stride > 1 else "either layout"
                ax.semilogy(run.times[run.start :], errors[run.start :], lw=0.7, label=label)
            if not unit_stride:
                ax.axhline(case.bound, color="0.4", ls="--", label="the paper's bound")
                ax.legend(loc="upper left", bbox_to_anchor=(0, 0.9))
            ax.set(xlabel=TIME, ylabel=_MAE, title=case.title_with(delay, stride))
        return columns

    mae_strided = partialmethod(_errors, unit_stride=False)
    mae_unit_stride = partialmethod(_errors, unit_stride=True)

    def q_against_truth(self, figure: Figure) -> Columns:
        columns = {"time_au": self.exact(CASES[0]).times}
        for case, ax in zip(CASES, figure.subplots(2, 2).flat, strict=True):
            run = self.run(case, case.unit_stride_delay, 1, "aligned")
            exact = self.exact(case)
            columns[f"{case.name} scheme"] = ours = run.rdm[:, 0, 0].real
            columns[f"{case.name} TDCI"] = theirs = exact.rdm[:, 0, 0].real
            ax.plot(exact.times, theirs, color="0.72", lw=2.2, label="TDCI")
            ax.plot(run.times[run.start :], ours[run.start :], "C3", lw=0.6, label="delay scheme")
            ax.axvline(case.pulse.support[1], color="C0", lw=1, ls="--", label="end of the pulse")
            ax.set(xlabel=TIME, ylabel="$Q_{00}$ (electrons)", title=case.title_with(run.delay, 1))
        figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
        return columns

    def rmse_against_memory(self, figure: Figure) -> Columns:
        rows = []
        for case, ax in zip(CASES[::2], figure.subplots(1, 2), strict=True):
            for coarser, marker in ((1, "o-"), (10, "s--")):
                dt = round(DT * coarser, 9)
                found = self._sweep(case, {"delay": self._delays(2, 600 // coarser)}, dt)
                ax.loglog(found.memory, found.rmse, marker, ms=4, label=rf"$\Delta t$ = {dt:g}")
                rows += _rows(case, found, dt, "aligned", "rmse")
            ax.set(xlabel=MEMORY, ylabel=_RMSE, title=f"{case.title}, $k$ = 1")
            ax.legend()
        return as_columns(rows)

    def rmse_against_stride(self, figure: Figure) -> Columns:
        rows = []
        strides = [1, 4, 8] if self.quick else list(range(1, 9))
        cases = (CASES[0], CASES[1], CASES[3])
        for case, ax in zip(cases, figure.subplots(1, 3), strict=True):
            for lags, marker in (("aligned", "o-"), ("paper", "s--")):
                found = self._sweep(case, {"stride": strides}, DT, delay=case.delay, lags=lags)
                shown = np.where(found.rmse < 1, found.rmse, np.nan)
                (line,) = ax.semilogy(strides, shown, marker, ms=4, label=f"{lags} lags")
                lost = np.compress(np.isnan(shown), strides)
                if len(lost):
                    ax.plot(lost, [1] * len(lost), "^", color=line.get_color(), label="diverged")
                rows += _rows(case, found, DT, lags, "rmse")
            ax.set(xlabel="stride $k$ (steps)", ylabel=_RMSE, xticks=strides)
            ax.set_title(rf"{case.title}, $\ell$ = {case.delay}")
            ax.legend()
        return as_columns(rows)

    def residuals(self, figure: Figure) -> Columns:
        rows = []
        left, right = figure.subplots(1, 2)
        shortest = {"STO-3G": 4, "6-31G": 60 if self.quick else 16}
        for case, marker in zip(CASES, "os^v", strict=True):
            delays = self._delays(shortest[case.basis], max(case.unit_stride_delay, 320))
            found = self._sweep(case, {"delay": delays}, DT)
            left.loglog(found.memory, found.final_residual, f"{marker}-", ms=4, label=case.title)
            right.loglog(found.memory, found.max_mae, f"{marker}-", ms=4, label=case.title)
            rows += _rows(case, found, DT, "aligned", "final_residual", "max_mae")
        left.set(xlabel=MEMORY, ylabel="final residual (electrons)", title="$k$ = 1")
        right.set(xlabel=MEMORY, ylabel=f"largest {_MAE}", title="$k$ = 1")
        left.legend()
        return as_columns(rows)


def _rows(case: Case, found: Sweep, dt: float, lags: str, *names: str) -> list[dict[str, object]]:
    """Return a row of a table for each point of a sweep: its window, and the named quantities."""
    shared = {"system": case.name, "dt": dt, "lags": lags}
    arrays = {"delay": found.used_delay, "stride": found.used_stride, "memory_au": found.memory}
    arrays |= {name: getattr(found, name) for name in names}
    return [shared | {name: arrays[name][i] for name in arrays} for i in range(len(found.memory))]


# Each figure's size in inches.
FIGURES = {
    "eigenvalues": (9, 3.3),
    "coefficients": (7, 3.5),
    "mae_strided": (9, 6),
    "mae_unit_stride": (9, 6),
    "q_against_truth": (9, 6),
    "rmse_against_memory": (9, 3.5),
    "rmse_against_stride": (11, 3.5),
    "residuals": (9, 3.7),
}


def draw_figures(folder: str | Path, *, quick: bool = False, overwrite: bool = False) -> list[Path]:
    """Write each figure as PNG, PDF and CSV, and return the paths. `quick` uses short runs."""
    figures = _Figures(quick)
    drawings = {name: (size, getattr(figures, name)) for name, size in FIGURES.items()}
    return write_figures(folder, drawings, overwrite=overwrite)
