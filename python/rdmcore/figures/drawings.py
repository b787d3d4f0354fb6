"""Writing figures, each with the numbers behind it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rdmcore.base.progress import Progress
from rdmcore.figures.export import write_csv
from rdmcore.storage.replacing import replacing


class Drawing(NamedTuple):
    """A figure's size in inches, and what draws on it and returns its columns of numbers."""

    size: tuple[float, float]
    draw: Callable[[Any], dict[str, Any]]


def write_figures(
    folder: str | Path, drawings: Mapping[str, Drawing], *, overwrite: bool
) -> list[Path]:
    """Write each figure as PNG, PDF and CSV, and return the paths."""
    from matplotlib.figure import Figure

    paths = [Path(folder) / f"{name}.{kind}" for name in drawings for kind in ("png", "pdf", "csv")]
    if not overwrite and (existing := [path for path in paths if path.exists()]):
        raise FileExistsError(f"{existing[0]} exists; give --force to replace the figures")
    Path(folder).mkdir(parents=True, exist_ok=True)
    with Progress(len(drawings), "figure", what="drawing the figures") as bar:
        for done, (name, (size, draw)) in enumerate(drawings.items(), start=1):
            figure = Figure(figsize=size, layout="constrained")
            write_csv(Path(folder) / f"{name}.csv", draw(figure))
            for kind in ("png", "pdf"):
                with replacing(Path(folder) / f"{name}.{kind}") as temporary:
                    figure.savefig(temporary, format=kind, dpi=200)
            bar.reach(done)
    return paths
