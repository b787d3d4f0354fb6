"""Readable summaries of results, for a terminal and for a notebook."""

import html

from rdmcore.base import units


def duration(time: float) -> str:
    """Return a time in atomic units and in femtoseconds."""
    return f"{time:.4g} a.u. ({units.to_fs(time):.4g} fs)"


def aligned(title: str, rows: dict[str, str]) -> str:
    """Return a title over two aligned columns."""
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in rows.items())])


class Summarised:
    """A base class that prints `summary()` as text at a terminal, and as a table in a notebook."""

    def summary(self) -> dict[str, str]:
        """Return the rows of the printed table, as text by their labels."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return aligned(type(self).__name__, self.summary())

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{html.escape(name)}</th>'
            f'<td style="text-align:left">{html.escape(text)}</td></tr>'
            for name, text in self.summary().items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"
