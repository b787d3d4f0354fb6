"""A field on a time grid. Only its changes are stored, so a long field-free run costs nothing."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rdmcore.base.types import Array, IntArray, RealArray

# A direction whose singular value is below this share of the largest comes from rounding alone.
_DIRECTION_ROUNDING = 1e-14
AN_ARRAY = "an array"  # The description of a field that has one entry for each step.


@dataclass(frozen=True, eq=False)
class Drive:
    """The strength of each term of H(t) = H0 − E(t)·μ + Σ f_q(t) V_q during each step.

    The terms are the three components of E, and then the f_q.

    Attributes:
        starts: The steps at which the samples change, from 0.
        samples: `(len(starts), nodes, terms)`, which hold until the next start. The nodes are the
            times within a step at which `sampling` reads the field.
        kicks: `(count, 1 + terms)`: a time in steps and each term's integral, in order of time.
        description: The field as its user gave it, as text.
        operators: The V_q as `(terms − 3, K, K)`, or None.
        array_part: `(len(starts), terms)`, what arrays add to a sum of fields, or None. Left
            sampling does not need it.
        absorber: `(sites,)`, the W of a further term −iW that is always on, or None.
        warnings: What `sample` warned of, which each run that reuses the drive repeats.
        idle: A warning for each part of the field that begins too late, for a run to issue.
    """

    dt: float
    steps: int
    sampling: str
    starts: IntArray
    samples: RealArray
    kicks: RealArray
    description: str
    operators: Array | None = None
    array_part: RealArray | None = None
    absorber: RealArray | None = None
    warnings: tuple[str, ...] = ()
    idle: tuple[str, ...] = ()

    def to_tree(self) -> dict[str, Any]:
        """Return the drive as it is stored. A result stores the warnings itself."""
        names = [field.name for field in dataclasses.fields(self)]
        return {name: getattr(self, name) for name in names if name not in ("warnings", "idle")}

    @cached_property
    def directions(self) -> RealArray:
        """Orthonormal rows that span every direction that the terms take together."""
        values = self.samples.reshape(-1, self.samples.shape[2])
        return spanned_directions(np.vstack([values, self.kicks[:, 1:]]))

    @cached_property
    def strengths(self) -> RealArray:
        """An upper bound on the size of the field, for each row of `samples`."""
        return row_sizes(self.samples)

    @property
    def stepwise(self) -> RealArray:
        """`(len(starts), terms)`, the part that was given as arrays, and so jumps at each step."""
        if self.description == AN_ARRAY:
            return self.samples[:, 0]
        return np.zeros_like(self.samples[:, 0]) if self.array_part is None else self.array_part

    @property
    def lengths(self) -> IntArray:
        """For how many steps each sample holds."""
        return np.diff(self.starts, append=self.steps)

    @property
    def impulses(self) -> RealArray:
        """`(terms,)`, ∫|strength| dt of each term, with its kicks."""
        smooth = self.dt * self.lengths @ np.abs(self.samples).mean(axis=1)
        return np.asarray(smooth + np.abs(self.kicks[:, 1:]).sum(axis=0))

    def rows(self, steps: IntArray) -> IntArray:
        """Return the row of `samples` for each step."""
        return np.searchsorted(self.starts, steps, side="right") - 1

    def until(self, steps: int) -> "Drive":
        """Return the drive of the first `steps` steps."""
        rows = int(np.searchsorted(self.starts, max(steps, 1)))
        return dataclasses.replace(
            self,
            steps=steps,
            starts=self.starts[:rows],
            samples=self.samples[:rows],
            array_part=None if self.array_part is None else self.array_part[:rows],
            kicks=self.kicks[self.kicks[:, 0] < steps],
            idle=(),  # Whoever cuts a drive short means to leave its end out.
        )

    def _held_between(self, first: int, last: int) -> tuple[RealArray, IntArray]:
        """Return the samples of a range of steps, and the edges between which each one holds."""
        low, high = self.rows(np.array([first, last - 1]))
        edges = np.concatenate([[first], self.starts[low + 1 : high + 1], [last]])
        return self.samples[low : high + 1], edges

    def between(self, first: int, last: int) -> RealArray:
        """Return the components `(nodes, directions, steps)` of the steps `first` … `last` − 1."""
        samples, edges = self._held_between(first, last)
        return (self.directions @ samples.transpose(1, 2, 0)).repeat(np.diff(edges), axis=2)

    def stretches(self, first: int, last: int, shortest: int) -> list[tuple[int, int, bool]]:
        """Cut a range of steps into `(first, last, constant)`.

        A stretch counts as constant only if one sample holds for at least `shortest` steps.
        """
        _, edges = self._held_between(first, last)
        pieces: list[tuple[int, int, bool]] = []
        for index in np.flatnonzero(np.diff(edges) >= max(shortest, 2)):
            start, end = edges[index : index + 2].tolist()
            if start > first:
                pieces.append((first, start, False))
            pieces.append((start, end, True))
            first = end
        return pieces if first == last else [*pieces, (first, last, False)]


def row_sizes(samples: RealArray) -> RealArray:
    """Sum each row's absolute values. NumPy's own sums are slow over so short an axis."""
    return np.abs(samples).reshape(len(samples), -1) @ np.ones(samples[0].size)


def spanned_directions(vectors: RealArray) -> RealArray:
    """Return orthonormal rows that span the rows of `vectors` `(count, terms)`."""
    axes = np.flatnonzero([column.any() for column in vectors.T])
    if len(axes) <= 1:
        return np.eye(vectors.shape[1])[axes]
    _, sizes, rows = np.linalg.svd(vectors[:, axes], full_matrices=False)
    rank = int((sizes > _DIRECTION_ROUNDING * sizes[0]).sum())
    directions = np.zeros((rank, vectors.shape[1]))
    directions[:, axes] = np.eye(rank) if rank == len(axes) else rows[:rank]
    return directions
