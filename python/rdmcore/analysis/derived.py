"""What is derived from a run carries that run's warnings and its reduction's error."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rdmcore.base.errors import collected_warnings, warn
from rdmcore.base.summary import Summarised
from rdmcore.runs.results import Trajectory


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Derived(Summarised):
    """The analysis of a run.

    Attributes:
        warnings: The text of each `AccuracyWarning`: those of the run, then its own.
        reduction: What the run's summary says of its reduced system's error, or `""`.
    """

    warnings: tuple[str, ...] = ()
    reduction: str = ""

    def _caveat_rows(self) -> dict[str, str]:
        """Return the last rows of the summary."""
        rows = {"reduction": self.reduction} if self.reduction else {}
        if len(self.warnings) == 1:
            return rows | {"warning": self.warnings[0]}
        return rows | {f"warning {i}": text for i, text in enumerate(self.warnings, start=1)}


def warnings_of(result: Trajectory) -> tuple[str, ...]:
    """Return the texts of a run's warnings. An older file holds only that of its scheme."""
    texts = [*result.warnings, getattr(result, "warning", "")]
    return tuple(dict.fromkeys(filter(None, texts)))


def reduction_of(result: Trajectory) -> str:
    """Return the error of a run's reduced system as text, or "" if it is not reduced."""
    return result.summary().get("reduction", "")


def repeat(texts: Iterable[str]) -> None:
    """Issue warnings again, word for word, so that a filter which a user wrote still matches."""
    for text in texts:
        warn(text)


@contextmanager
def deriving_from(result: Trajectory) -> Iterator[list[str]]:
    """Repeat a run's warnings, and list them with those that are issued within the block."""
    with collected_warnings() as texts:
        repeat(warnings_of(result))
        yield texts
