"""What `score` returns: a table of errors, with the curves behind it."""

import html
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from rdmcore.base import checks
from rdmcore.base.types import Array, RealArray
from rdmcore.storage import hdf5, kinds

KIND = "scoreboard"
OK = "ok"
NOT_APPLICABLE = "n/a"
MEASURE = "misplaced electrons, as a mean over time"
FROZEN = "(nothing moves)"

# If dt may cause more than this share of an error, the table gives an upper bound in its place.
_UNRESOLVED_SHARE = 0.1
_LINE_WIDTH = 100
_TABULATED = ("status", "error", "step_error", "dt", "seconds", "message")


class Entry(NamedTuple):
    """One functional on one case. `Scoreboard` describes the members."""

    status: str
    message: str = ""
    error: float = np.inf
    step_error: float = np.nan
    dt: float = np.nan
    seconds: float = np.nan
    traceback: str = ""
    signal: RealArray | None = None
    misplaced: RealArray | None = None

    def text(self) -> str:
        """Return what stands for it in the table and in the figure."""
        if self.status != OK:
            return self.status
        if self.step_error > _UNRESOLVED_SHARE * self.error:
            return f"< {self.error + self.step_error:.1e}"
        return error_text(self.error)


class ExactCurve(NamedTuple):
    """The exact dynamics of one case. `Scoreboard` describes the members."""

    times: RealArray
    signal: RealArray
    label: str
    motion: float
    message: str


def error_text(error: float) -> str:
    """Return an error with three digits."""
    return f"{error:#.3g}"


@dataclass(frozen=True, eq=False, repr=False)
class Scoreboard:
    """Each functional's error on each case. It prints as a table, and `plot.scoreboard` draws it.

    `board[functional, case]`, with two names, is one entry. It has these members:

    | member | meaning |
    |---|---|
    | `status` | `"ok"`; `"n/a"` if the functional does not apply; `"inaccurate"` if the run warned or did not converge with dt; `"diverged"` if it blew up; `"failed"` if it raised an error |
    | `message`, `traceback` | the reason for the status, and the traceback of an error |
    | `error` | the mean over time of `misplaced`. It is NaN for `"n/a"`, and infinite for any other status but `"ok"`. |
    | `step_error`, `dt` | a cautious estimate of the part of `error` that is due to dt, and the last dt |
    | `misplaced`, `signal` | `(times,)`: the misplaced electrons and the case's observable, as far as the run came. None if there is no run. |
    | `seconds` | the time of its runs |

    Attributes:
        functionals, cases: The names of the rows and of the columns.
        entries: By the pair of names.
        exact: For each case that a functional applies to: its `times`, its exact `signal` with its
            `label`, the `motion`, which is the error if nothing moves, and the `message` of any
            warning of the exact run.

    Examples:
        >>> import rdmcore
        >>> board = rdmcore.score({"LDA": rdmcore.functionals.LDA()}, ["dimer", "chain"])
        >>> print(board.errors.shape, board["LDA", "dimer"].status)
        (1, 2) n/a
    """  # noqa: E501  A row of a table cannot be broken.

    functionals: tuple[str, ...]
    cases: tuple[str, ...]
    entries: dict[tuple[str, str], Entry]
    exact: dict[str, ExactCurve]

    def __getitem__(self, names: tuple[str, str]) -> Entry:
        if not isinstance(names, tuple) or len(names) != 2:
            raise TypeError(f"an entry is board[functional, case], got board[{names!r:.70}]")
        functional = checks.choice("the functional", names[0], self.functionals)
        return self.entries[functional, checks.choice("the case", names[1], self.cases)]

    def _array(self, member: str) -> Array:
        rows = [[self.entries[name, case] for case in self.cases] for name in self.functionals]
        return np.array([[getattr(entry, member) for entry in row] for row in rows])

    @property
    def errors(self) -> RealArray:
        """`(functionals, cases)`, the `error` of each entry."""
        return self._array("error")

    @property
    def status(self) -> Array:
        """`(functionals, cases)`, the `status` of each entry."""
        return self._array("status")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the exact runs' warnings, which cast doubt on a whole column."""
        return tuple(
            f"in the exact run of {case!r}, {curve.message}"
            for case, curve in self.exact.items()
            if curve.message
        )

    def columns(self) -> dict[str, Array]:
        """Return columns `(functionals × cases,)` with a row for each entry, as pandas takes them.

        Examples:
            >>> import rdmcore
            >>> board = rdmcore.score({"LDA": rdmcore.functionals.LDA()}, ["dimer", "chain"])
            >>> print(board.columns()["case"], board.columns()["error"])
            ['dimer' 'chain'] [nan nan]
        """
        names = {
            "functional": np.repeat(self.functionals, len(self.cases)),
            "case": np.tile(self.cases, len(self.functionals)),
        }
        return names | {member: self._array(member).ravel() for member in _TABULATED}

    def arrays(self) -> dict[str, Array]:
        """Return the names, the entries' members `(functionals, cases)`, and the curves.

        The case of index j has `times_j` and `exact_j`, and `signal_j` and `misplaced_j`, which are
        `(functionals, times)` and NaN where a functional has no run.

        Examples:
            >>> import rdmcore
            >>> dimer = rdmcore.models.hubbard(2, u=1.0)
            >>> case = rdmcore.Case("kick", dimer, rdmcore.Kick(0.1), dt=0.2, steps=50)
            >>> board = rdmcore.score(rdmcore.functionals.HartreeFock(), case, cache=False)
            >>> board.arrays()["signal_0"].shape
            (1, 51)
        """
        arrays = {"functionals": np.array(self.functionals), "cases": np.array(self.cases)}
        arrays |= {member: self._array(member) for member in _TABULATED}
        for case, curve in self.exact.items():
            column = self.cases.index(case)
            arrays[f"times_{column}"] = curve.times
            arrays[f"exact_{column}"] = curve.signal
            for member in ("signal", "misplaced"):
                arrays[f"{member}_{column}"] = self._curves(case, member)
        return arrays

    def _curves(self, case: str, member: str) -> RealArray:
        curves = np.full((len(self.functionals), len(self.exact[case].times)), np.nan)
        for curve, name in zip(curves, self.functionals, strict=True):
            values = getattr(self.entries[name, case], member)
            if values is not None:
                curve[: len(values)] = values
        return curves

    def save(self, path: str | Path) -> None:
        """Write the table and its curves to an HDF5 file, which `load` reads.

        Examples:
            >>> import rdmcore
            >>> rdmcore.score({"LDA": rdmcore.functionals.LDA()}, "dimer").save("board.h5")
            >>> rdmcore.load("board.h5").functionals
            ('LDA',)
        """
        # Groups are numbered, since HDF5 would read a slash in a name as a path.
        entries = {
            f"{row}_{column}": self.entries[name, case]._asdict()
            for row, name in enumerate(self.functionals)
            for column, case in enumerate(self.cases)
        }
        exact = {str(self.cases.index(case)): curve._asdict() for case, curve in self.exact.items()}
        names = {"functionals": np.array(self.functionals), "cases": np.array(self.cases)}
        hdf5.save(path, KIND, names | {"entries": entries, "exact": exact})

    @classmethod
    def from_tree(cls, tree: hdf5.Tree) -> Self:
        """Return a stored scoreboard."""
        functionals = tuple(tree["functionals"].tolist())
        cases = tuple(tree["cases"].tolist())
        entries = {
            (name, case): Entry(**tree["entries"][f"{row}_{column}"])
            for row, name in enumerate(functionals)
            for column, case in enumerate(cases)
        }
        exact = {
            case: ExactCurve(**tree["exact"][str(column)])
            for column, case in enumerate(cases)
            if str(column) in tree["exact"]
        }
        return cls(functionals, cases, entries, exact)

    def _rows(self) -> list[list[str]]:
        rows = [["", *self.cases]]
        for name in self.functionals:
            rows.append([name, *(self.entries[name, case].text() for case in self.cases)])
        motions = {case: error_text(curve.motion) for case, curve in self.exact.items()}
        return [*rows, [FROZEN, *(motions.get(case, "") for case in self.cases)]]

    def _notes(self) -> list[str]:
        """Return the messages. One that holds for several cases stands once."""
        cases_of: dict[tuple[str, str], list[str]] = {}
        for case, curve in self.exact.items():
            cases_of.setdefault(("The exact run", curve.message), []).append(case)
        for name in self.functionals:
            for case in self.cases:
                cases_of.setdefault((name, self.entries[name, case].message), []).append(case)
        return [
            f"{name} on {', '.join(cases)}: {message}"
            for (name, message), cases in cases_of.items()
            if message
        ]

    def __repr__(self) -> str:
        rows = self._rows()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [f"Scoreboard: {MEASURE}"]
        for name, *cells in rows:
            padded = map(str.rjust, cells, widths)
            lines.append("  ".join(["", name.ljust(first), *padded]).rstrip())
        for note in self._notes():
            lines += textwrap.wrap(note, _LINE_WIDTH, subsequent_indent="  ")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        head, *body = self._rows()
        rows = row("th", head) + "".join(row("td", cells) for cells in body)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table><caption>Scoreboard: {MEASURE}</caption>{rows}</table>{notes}"


kinds.register_tree(KIND, Scoreboard.from_tree)
