"""A command's outputs: none replaces an input, or a file that the user did not mean to replace."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rdmcore.base import checks
from rdmcore.figures import drawings
from rdmcore.figures.plots.score_plots import scoreboard
from rdmcore.storage.locks import Owned, owned
from rdmcore.storage.replacing import replacing
from rdmcore.studies.scoreboard import Scoreboard


def _same_file(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()


def require_apart(outputs: Sequence[str | Path | None], inputs: Sequence[Path]) -> None:
    """Refuse an output that is also an input, or another output, by whatever name."""
    paths = [Path(path) for path in outputs if path is not None]
    for path, other in itertools.product(paths, inputs):
        if _same_file(path, other):
            raise ValueError(f"{path} is an input of this command, and cannot also be its output")
    for path, other in itertools.combinations(paths, 2):
        if _same_file(path, other):
            raise ValueError(f"{other} is named for two outputs, and one would replace the other")


@contextmanager
def claimed(
    outputs: Sequence[Path | None], inputs: Sequence[Path], *, force: bool, remedy: str = ""
) -> Iterator[list[Owned | None]]:
    """Own the outputs until the command ends, or refuse them before any work is done."""
    require_apart(outputs, inputs)
    with ExitStack() as stack:
        names: list[Owned | None] = []
        for path in outputs:
            if path is None:
                names.append(None)
                continue
            if path.is_dir():
                raise IsADirectoryError(f"{path} is a folder, where the name of a file is needed")
            if not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
                raise FileNotFoundError(f"cannot write {path}: its folder is missing or read-only")
            names.append(stack.enter_context(owned(path)))
            if path.exists() and not force:
                raise FileExistsError(f"{path} exists; give --force to replace it{remedy}")
        yield names


def image(path: Path | None) -> Path | None:
    """Return `path` if an image can have its suffix."""
    if path is not None:
        checks.choice("the suffix of the image", path.suffix.lower(), (".png", ".pdf", ".svg"))
    return path


def save_image(path: str | Path, panels: Sequence[Callable[..., object]]) -> None:
    """Save plots one above the other. Each is called with `ax=`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 1.4 + 2.3 * len(panels)), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False)[:, 0], strict=True):
        panel(ax=ax)
    _save_figure(path, figure)


def save_scoreboard(path: str | Path, board: Scoreboard) -> None:
    """Save the figure of a scoreboard."""
    from matplotlib.figure import Figure

    _save_figure(path, scoreboard(board, Figure(layout="constrained")))


def _save_figure(path: str | Path, figure: "drawings.Figure") -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=130)
