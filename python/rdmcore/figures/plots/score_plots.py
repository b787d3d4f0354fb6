"""The figure of a scoreboard."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from rdmcore.figures.plots.axes import COLOURS, TIME, Axes, as_text, require_source
from rdmcore.studies.scoreboard import OK, Scoreboard

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH_INCHES = 10.0
_CASE_INCHES = 1.75  # The least height of a case.
_BAR_INCHES = 0.26
_LONGEST_NAME = 26  # In characters.
_MARGIN = 0.08  # The room around curves and bars, as a share of their range.
_LINES = ("-", "--", "-.")
_LEGEND_CHARACTERS = 140  # About so many fit across the figure.
_HANDLE_CHARACTERS = 10  # The width of a legend's line with its gaps.
_LEGEND_COLUMNS = 4  # So many of the longest names fit across it.
_GREY = "0.45"


def scoreboard(board: Scoreboard, figure: "Figure | None" = None) -> "Figure":
    """Draw a row for each case: its observable against time, and a bar for each functional's error.

    A dotted curve belongs to a run that does not count. A bar that passes the dashed line is worse
    than electrons that never move.

    Args:
        figure: An empty Matplotlib figure, whose size is then set. By default a new one.

    Returns:
        The figure, since it has several axes.

    Examples:
        >>> import rdmcore
        >>> dimer = rdmcore.models.hubbard(2, u=1.0)
        >>> case = rdmcore.Case("kick", dimer, rdmcore.Kick(0.1), dt=0.2, steps=50)
        >>> board = rdmcore.score({"TDHF": rdmcore.functionals.HartreeFock()}, case, cache=False)
        >>> figure = rdmcore.plot.scoreboard(board)
        >>> figure.savefig("scoreboard.png")
        >>> print(figure.axes[0].get_ylabel())
        dipole z (a.u.)
    """
    require_source("board", board, Scoreboard, "score")
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(layout="constrained")
    elif not hasattr(figure, "set_size_inches"):
        raise TypeError(f"figure must be a Matplotlib Figure, got {type(figure).__name__}")
    height = max(_CASE_INCHES, _BAR_INCHES * (len(board.functionals) + 2))
    figure.set_size_inches(_WIDTH_INCHES, height * len(board.cases) + 0.7)
    rows = figure.subplots(len(board.cases), 2, squeeze=False, width_ratios=(3, 1))
    for case, (curves, bars) in zip(board.cases, rows, strict=True):
        _draw_curves(curves, board, case)
        _draw_bars(bars, board, case)
    rows[-1, 0].set_xlabel(TIME)
    rows[-1, 1].set_xlabel("mean misplaced electrons")
    figure.align_ylabels(rows[:, 0])
    _add_legend(figure, board)
    return figure


def _short(name: str) -> str:
    """Leave out the middle of a long name, since variants of a functional differ at the end."""
    half = (_LONGEST_NAME - 1) // 2
    return as_text(name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}")


def _colour(index: int) -> str:
    return f"C{index % COLOURS}"


def _line(index: int) -> str:
    return _LINES[index // COLOURS % len(_LINES)]


def _draw_curves(ax: "Axes", board: Scoreboard, case: str) -> None:
    ax.set_title(as_text(case), loc="left", fontweight="bold", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    if case not in board.exact:
        ax.set(xticks=[], yticks=[])
        ax.text(0.5, 0.5, "no functional was run", color=_GREY, ha="center", va="center")
        return
    exact = board.exact[case]
    ax.plot(exact.times, exact.signal, color="black", linewidth=2.2)
    counted = [exact.signal]
    for index, name in enumerate(board.functionals):
        entry = board[name, case]
        if entry.signal is not None:
            line = _line(index) if entry.status == OK else ":"
            times = exact.times[: len(entry.signal)]
            ax.plot(times, entry.signal, color=_colour(index), linestyle=line, linewidth=1.2)
            if entry.status == OK:
                counted.append(entry.signal)
    ax.set(xlim=(0, exact.times[-1]), ylabel=as_text(textwrap.fill(exact.label, _LONGEST_NAME)))
    if (margin := _MARGIN * np.ptp(counted)) > 0:  # A run that blew up must not flatten the rest.
        ax.set_ylim(np.min(counted) - margin, np.max(counted) + margin)


def _draw_bars(ax: "Axes", board: Scoreboard, case: str) -> None:
    entries = [board[name, case] for name in board.functionals]
    lengths = [entry.error if entry.status == OK else 0.0 for entry in entries]
    places = range(len(entries))
    ax.barh(places, lengths, height=0.65, color=[_colour(index) for index in places])
    for place, entry in enumerate(entries):
        label = ax.text(1.02, place, entry.text(), transform=ax.get_yaxis_transform(), va="center")
        if entry.status != OK:
            label.set(color=_GREY, fontstyle="italic")
    if case in board.exact:
        lengths.append(board.exact[case].motion)
        ax.axvline(lengths[-1], color=_GREY, linestyle="--", linewidth=1)
    ax.set_yticks(places, map(_short, board.functionals), fontsize="small")
    ax.set(xlim=(0, (1 + _MARGIN) * max(lengths) or 1), ylim=(len(entries) - 0.4, -0.6))
    ax.locator_params(axis="x", nbins=3)
    ax.xaxis.set_major_formatter("{x:g}")  # A common factor would stand where the label does.
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right"]].set_visible(False)


def _add_legend(figure: "Figure", board: Scoreboard) -> None:
    from matplotlib.lines import Line2D

    lines = [
        Line2D([], [], color="black", linewidth=2.2),
        *(Line2D([], [], color=_colour(i), ls=_line(i)) for i in range(len(board.functionals))),
        Line2D([], [], color=_GREY, linestyle="--", linewidth=1),
    ]
    names = ["exact", *map(_short, board.functionals), "error if nothing moves"]
    fits_one_row = sum(len(name) + _HANDLE_CHARACTERS for name in names) <= _LEGEND_CHARACTERS
    columns = len(names) if fits_one_row else _LEGEND_COLUMNS
    blanks = [""] * len(names)  # Matplotlib would leave out a name that begins with an underscore.
    legend = figure.legend(lines, blanks, loc="outside upper center", ncols=columns, frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, fontsize="small")
