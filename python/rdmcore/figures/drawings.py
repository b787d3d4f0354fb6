"""Writing figures, each with the numbers behind it."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from rdmcore.base.progress import Progress
from rdmcore.base.types import Array
from rdmcore.figures.export import write_csv
from rdmcore.storage.replacing import replacing

if TYPE_CHECKING:
    import matplotlib.figure

Figure: TypeAlias = "matplotlib.figure.Figure"  # Text, so that Matplotlib loads only to draw.
Columns: TypeAlias = dict[str, Array]
# A figure's size in inches, and what draws on it and returns its columns of numbers.
Drawing: TypeAlias = tuple[tuple[float, float], Callable[[Figure], Columns]]


def as_columns(rows: Sequence[Mapping[str, object]]) -> Columns:
    """Turn the rows of a table into its columns."""
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def write_figures(
    folder: str | Path, drawings: Mapping[str, Drawing], *, overwrite: bool
) -> list[Path]:
    """Write each figure as PNG, PDF and CSV, and return the paths."""
    import matplotlib.figure

    paths = [Path(folder) / f"{name}.{kind}" for name in drawings for kind in ("png", "pdf", "csv")]
    existing = [path for path in paths if path.exists()]
    if existing and not overwrite:
        raise FileExistsError(f"{existing[0]} exists; give --force to replace the figures")
    Path(folder).mkdir(parents=True, exist_ok=True)
    with Progress(len(drawings), "figure", what="drawing the figures") as bar:
        for done, (name, (size, draw)) in enumerate(drawings.items(), start=1):
            figure = matplotlib.figure.Figure(figsize=size, layout="constrained")
            write_csv(Path(folder) / f"{name}.csv", draw(figure))
            for kind in ("png", "pdf"):
                with replacing(Path(folder) / f"{name}.{kind}") as temporary:
                    figure.savefig(temporary, format=kind, dpi=200)
            bar.reach(done)
    return paths
