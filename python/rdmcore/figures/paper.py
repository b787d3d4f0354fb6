"""The figures of Bhat, Bassi, Ranka and Isborn, each with the numbers behind it."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rdmcore.analysis.error_measures import mae
from rdmcore.analysis.observables import natural_occupations
from rdmcore.fields.pulses import SinePulse
from rdmcore.figures.drawings import Drawing, write_figures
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

_RMSE, _MAE = "RMSE of $Q$ (electrons)", "MAE of $Q$ (electrons)"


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
        self.quick, self.steps = quick, 2400 if quick else STEPS
        self.exact = cache(self._exact)
        self.run = cache(self._run)

    def _exact(self, case: Case) -> Trajectory:
        return tdci(case.system, case.pulse, dt=DT, steps=self.steps, keep_state=True)

    def _run(self, case: Case, delay: int, stride: int, lags: str = "aligned") -> Propagation:
        return propagate(
            case.system,
            case.pulse,
            dt=DT,
            steps=self.steps,
            delay=delay,
            stride=stride,
            lags=lags,
            tolerance=np.inf,
            progress=False,
        )

    def _sweep(self, case: Case, grid: dict[str, Any], coarser: int = 1, **options: Any) -> Sweep:
        steps = self.steps // coarser
        found: Sweep = sweep(
            case.system,
            case.pulse,
            dt=round(DT * coarser, 9),
            steps=steps,
            grid=grid,
            progress=False,
            **options,
        )
        return found

    def _delays(self, first: int, last: int) -> list[int]:
        return sorted({round(x) for x in np.geomspace(first, last, 3 if self.quick else 14)})

    def eigenvalues(self, figure: Any) -> dict[str, Any]:
        run = self.run(CASES[0], CASES[0].delay, CASES[0].stride)
        values, excess = natural_occupations(run), np.trace(run.rdm, axis1=1, axis2=2).real - 2
        changes = np.abs(values - values[0])
        left, right = figure.subplots(1, 2)
        for j, style in enumerate(("-", "--")):
            left.plot(run.times, changes[:, j], style, lw=1.2, label=f"$j$ = {j + 1}")
        left.set(
            xlabel=TIME, ylabel=r"$|\lambda_j(t) - \lambda_j(0)|$ (electrons)", title=CASES[0].title
        )
        left.margins(y=0.15)
        left.legend(loc="upper right", ncols=2)
        right.plot(run.times, excess, lw=0.6)
        right.set(xlabel=TIME, ylabel="tr $Q$ − 2 (electrons)", title=CASES[0].title)
        return {
            "time_au": run.times,
            "change_1": changes[:, 0],
            "change_2": changes[:, 1],
            "trace_minus_2": excess,
        }

    def coefficients(self, figure: Any) -> dict[str, Any]:
        exact = self.exact(CASES[0])
        sizes, ax = np.abs(np.asarray(exact.state)), figure.subplots()
        ax.plot(
            exact.times,
            sizes,
            label=[f"$j$ = {j}" + " (triplet)" * (not sizes[:, j].any()) for j in range(4)],
        )
        ax.set(xlabel=TIME, ylabel="CI coefficient $|a_j|$", title=CASES[0].title)
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        return {"time_au": exact.times} | {f"abs_a_{j}": sizes[:, j] for j in range(4)}

    def _errors(self, figure: Any, *, unit_stride: bool) -> dict[str, Any]:
        columns = {"time_au": self.exact(CASES[0]).times}
        for case, ax in zip(CASES, figure.subplots(2, 2).flat, strict=True):
            delay, stride = (
                (case.unit_stride_delay, 1) if unit_stride else (case.delay, case.stride)
            )
            for lags in ("aligned", "paper") if stride > 1 else ("aligned",):
                run = self.run(case, delay, stride, lags)
                columns[f"{case.name} {lags}"] = errors = mae(run, self.exact(case))
                label = f"{lags} lags" if stride > 1 else "either layout"
                ax.semilogy(run.times[run.start :], errors[run.start :], lw=0.7, label=label)
            if not unit_stride:
                ax.axhline(case.bound, color="0.4", ls="--", label="the paper's bound")
                ax.legend(loc="upper left", bbox_to_anchor=(0, 0.9))
            ax.set(
                xlabel=TIME, ylabel=_MAE, title=rf"{case.title}, $\ell$ = {delay}, $k$ = {stride}"
            )
        return columns

    def mae_strided(self, figure: Any) -> dict[str, Any]:
        return self._errors(figure, unit_stride=False)

    def mae_unit_stride(self, figure: Any) -> dict[str, Any]:
        return self._errors(figure, unit_stride=True)

    def q_against_truth(self, figure: Any) -> dict[str, Any]:
        columns = {"time_au": self.exact(CASES[0]).times}
        for case, ax in zip(CASES, figure.subplots(2, 2).flat, strict=True):
            run, exact = self.run(case, case.unit_stride_delay, 1), self.exact(case)
            columns[f"{case.name} scheme"] = ours = run.rdm[:, 0, 0].real
            columns[f"{case.name} TDCI"] = theirs = exact.rdm[:, 0, 0].real
            ax.plot(exact.times, theirs, color="0.72", lw=2.2, label="TDCI")
            ax.plot(run.times[run.start :], ours[run.start :], "C3", lw=0.6, label="delay scheme")
            ax.axvline(case.pulse.support[1], color="C0", lw=1, ls="--", label="end of the pulse")
            ax.set(
                xlabel=TIME,
                ylabel="$Q_{00}$ (electrons)",
                title=rf"{case.title}, $\ell$ = {run.delay}, $k$ = 1",
            )
        figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
        return columns

    def rmse_against_memory(self, figure: Any) -> dict[str, Any]:
        rows = []
        for case, ax in zip(CASES[::2], figure.subplots(1, 2), strict=True):
            for coarser, marker in ((1, "o-"), (10, "s--")):
                found = self._sweep(case, {"delay": self._delays(2, 600 // coarser)}, coarser)
                ax.loglog(
                    found.memory,
                    found.rmse,
                    marker,
                    ms=4,
                    label=rf"$\Delta t$ = {round(DT * coarser, 9):g}",
                )
                rows += _rows(case, found, found.rmse, round(DT * coarser, 9), "aligned")
            ax.set(xlabel=MEMORY, ylabel=_RMSE, title=f"{case.title}, $k$ = 1")
            ax.legend()
        return _columns(rows, "rmse")

    def rmse_against_stride(self, figure: Any) -> dict[str, Any]:
        rows, strides = [], [1, 4, 8] if self.quick else list(range(1, 9))
        cases = (CASES[0], CASES[1], CASES[3])
        for case, ax in zip(cases, figure.subplots(1, 3), strict=True):
            for lags, marker in (("aligned", "o-"), ("paper", "s--")):
                found = self._sweep(case, {"stride": strides}, delay=case.delay, lags=lags)
                shown = np.where(found.rmse < 1, found.rmse, np.nan)
                (line,) = ax.semilogy(strides, shown, marker, ms=4, label=f"{lags} lags")
                if lost := [k for k, value in zip(strides, shown, strict=True) if np.isnan(value)]:
                    ax.plot(lost, [1] * len(lost), "^", color=line.get_color(), label="diverged")
                rows += _rows(case, found, found.rmse, DT, lags)
            ax.set(
                xlabel="stride $k$ (steps)",
                ylabel=_RMSE,
                xticks=strides,
                title=rf"{case.title}, $\ell$ = {case.delay}",
            )
            ax.legend()
        return _columns(rows, "rmse")

    def residuals(self, figure: Any) -> dict[str, Any]:
        rows, (left, right) = [], figure.subplots(1, 2)
        for case, marker in zip(CASES, "os^v", strict=True):
            shortest = 4 if case.basis == "STO-3G" else 60 if self.quick else 16
            found = self._sweep(
                case, {"delay": self._delays(shortest, max(case.unit_stride_delay, 320))}
            )
            left.loglog(found.memory, found.final_residual, f"{marker}-", ms=4, label=case.title)
            right.loglog(found.memory, found.max_mae, f"{marker}-", ms=4, label=case.title)
            rows += [
                (*row, error)
                for row, error in zip(
                    _rows(case, found, found.final_residual, DT, "aligned"),
                    found.max_mae,
                    strict=True,
                )
            ]
        left.set(xlabel=MEMORY, ylabel="final residual (electrons)", title="$k$ = 1")
        right.set(xlabel=MEMORY, ylabel=f"largest {_MAE}", title="$k$ = 1")
        left.legend()
        return _columns(rows, "final_residual", "max_mae")


def _rows(case: Case, found: Sweep, values: Any, dt: float, lags: str) -> list[tuple[Any, ...]]:
    points = zip(found.used_delay, found.used_stride, found.memory, values, strict=True)
    return [(case.name, dt, lags, *point) for point in points]


def _columns(rows: list[tuple[Any, ...]], *last: str) -> dict[str, Any]:
    names = ("system", "dt", "lags", "delay", "stride", "memory_au", *last)
    return dict(zip(names, zip(*rows, strict=True), strict=True))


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
    drawings = {name: Drawing(size, getattr(figures, name)) for name, size in FIGURES.items()}
    return write_figures(folder, drawings, overwrite=overwrite)
