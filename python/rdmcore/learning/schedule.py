"""The operators through which the recorded fields act, and a field as the core's steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from rdmcore.base.thresholds import INPUT_ROUNDING
from rdmcore.base.types import ComplexArray, IntArray, RealArray
from rdmcore.fields.drive import Drive
from rdmcore.window.coordinates import Coordinates

# So many field-free steps are worth a piece of their own, which the core takes in one jump.
_LONG_REST = 32


class Schedule(NamedTuple):
    """A run in the core's steps. A kick is a step of no duration, and cuts its own step in two.

    Attributes:
        ends, durations: For each piece of equal steps, the steps up to its end and their length.
        impulses: `(core's steps, terms)`, ∫ f dt over each step.
        rises: The same shape: dt times the rise of f between the two nodes of `"magnus4"`.
        extra_after: For each step that a kick adds, the run's step in which it lies.
    """

    ends: IntArray
    durations: RealArray
    impulses: RealArray
    rises: RealArray
    extra_after: IntArray

    def positions(self, steps: IntArray) -> IntArray:
        """Return how many of the core's steps lie before each of the run's times."""
        if len(self.extra_after) == 0:
            return steps
        return steps + np.searchsorted(self.extra_after, steps)

    def kicked_impulses(self, steps: int) -> RealArray:
        """Return `(steps, terms)`, ∫ f dt over each of the run's first steps, with its kicks."""
        edges = self.positions(np.arange(steps + 1))
        return np.add.reduceat(self.impulses[: edges[-1]], edges[:-1])


@dataclass(frozen=True, eq=False)
class Terms:
    """The independent combinations f_q of the recorded fields: H = H0 − Σ f_q M_q.

    Attributes:
        axes: `(a, 3)`, orthonormal directions of the electric field. Their M_q is the dipole.
        potentials: `(p, K²)`, orthonormal one-electron operators V as coordinates, or `(0, 0)`.
            Their M_q is −V.
    """

    axes: RealArray
    potentials: RealArray

    @classmethod
    def spanning(cls, drives: Sequence[Drive]) -> Self:
        """Return the terms of which each of these fields is a combination."""
        sizes = {drive.operators.shape[1] for drive in drives if drive.operators is not None}
        if len(sizes) > 1:
            raise ValueError(
                "the recordings' potentials must act on the same orbitals, got sizes "
                f"{sorted(sizes)}"
            )
        axes = _orthonormal(np.vstack([drive.directions[:, :3] for drive in drives]))
        in_use = [
            drive.directions[:, 3:] @ _operator_rows(drive.operators)
            for drive in drives
            if drive.operators is not None
        ]
        return cls(axes, _orthonormal(np.vstack(in_use)) if in_use else np.zeros((0, 0)))

    @property
    def count(self) -> int:
        """The number of terms."""
        return len(self.axes) + len(self.potentials)

    def placing(self, drive: Drive) -> RealArray:
        """Return the matrix that takes a drive's own terms to these, as far as they span them."""
        matrix = np.zeros((drive.samples.shape[2], self.count))
        matrix[:3, : len(self.axes)] = self.axes.T
        if drive.operators is not None and drive.operators[0].size == self.potentials.shape[1]:
            matrix[3:, len(self.axes) :] = _operator_rows(drive.operators) @ self.potentials.T
        return matrix

    def beyond(self, drive: Drive) -> RealArray:
        """Return the matrix that takes a drive's terms to the parts that these do not span.

        Its columns are the three axes, and then the coordinates of the potentials' operators.
        """
        outside = np.eye(3) - self.axes.T @ self.axes
        if drive.operators is None:
            return outside
        rows = _operator_rows(drive.operators)
        if rows.shape[1] == self.potentials.shape[1]:
            rows = rows - rows @ self.potentials.T @ self.potentials
        return np.asarray(scipy.linalg.block_diag(outside, rows))


def _operator_rows(operators: ComplexArray) -> RealArray:
    return Coordinates.complete(operators.shape[1]).of(operators)


def _orthonormal(vectors: RealArray) -> RealArray:
    """Gram-Schmidt, which keeps the user's own directions, and with them their symmetries."""
    rows = vectors[:0]
    for vector in vectors:
        rest = vector - (rows @ vector) @ rows
        rest -= (rows @ rest) @ rows
        if np.linalg.norm(rest) > INPUT_ROUNDING * np.linalg.norm(vector):
            rest *= np.sign(rest[np.abs(rest).argmax()])
            rows = np.vstack([rows, rest / np.linalg.norm(rest)])
    return rows


def schedule_of(drive: Drive, placing: RealArray) -> Schedule:
    """Return a drive's steps, with its terms combined by the matrix `placing`."""
    nodes = drive.dt * drive.samples @ placing
    impulses = nodes.mean(axis=1).repeat(drive.lengths, axis=0)
    rises = (nodes[:, -1] - nodes[:, 0]).repeat(drive.lengths, axis=0)
    kicked = drive.kicks[:, 0].astype(np.int64)
    rests = (drive.lengths >= _LONG_REST) & ~nodes.any(axis=(1, 2))
    edges = [[0, drive.steps], drive.starts[rests], (drive.starts + drive.lengths)[rests]]
    cuts = np.unique(np.concatenate([*edges, kicked, kicked + 1])).tolist()

    pieces = []  # The duration of a step, and the impulses and rises of all steps.
    for first, last in pairwise(cuts):
        reached = 0.0
        for position, *impulse in drive.kicks[kicked == first]:
            share = position - first - reached
            pieces.append((share * drive.dt, share * impulses[[first]], rises[[first]]))
            pieces.append((0.0, np.array([impulse]) @ placing, 0 * rises[[first]]))
            reached += share
        rest = 1 - reached
        pieces.append((rest * drive.dt, rest * impulses[first:last], rises[first:last]))
    return Schedule(
        ends=np.cumsum([len(piece[1]) for piece in pieces], dtype=np.int64),
        durations=np.array([piece[0] for piece in pieces], dtype=np.float64),
        impulses=np.vstack([impulses[:0], *(piece[1] for piece in pieces)]),
        rises=np.vstack([rises[:0], *(piece[2] for piece in pieces)]),
        extra_after=kicked.repeat(2),
    )
