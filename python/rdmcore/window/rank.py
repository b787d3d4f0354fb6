"""The rank of M(t) as the delay grows, and the paper's Schur-complement criterion for it."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from rdmcore.base.linalg import thin_svd, triangular_factor
from rdmcore.base.summary import Summarised
from rdmcore.base.types import Array, IntArray, RealArray


@dataclass(frozen=True, eq=False, repr=False)
class RankProfile(Summarised):
    """The spectrum of one step's M for each delay.

    Attributes:
        delays: The values of ℓ.
        memories: The oldest lag for each, in a.u. (in steps for a general system).
        singular_values: `(len(delays), unknowns)`, descending and padded with zeros.
        ranks: How many lie above `r_tol` times the largest.
    """

    delays: IntArray
    memories: RealArray
    singular_values: RealArray
    ranks: IntArray
    unknowns: int
    r_tol: float

    def summary(self) -> dict[str, str]:
        reached = self.delays[self.ranks.argmax()]
        return {
            "delays": f"{self.delays[0]} to {self.delays[-1]}",
            "rank": f"{self.ranks.max()} of {self.unknowns}, from a delay of {reached} on",
        }


def rank_profile(blocks: Array, lags: RealArray, r_tol: float) -> RankProfile:
    """Return the spectra of the first 1, 2, … of `blocks`, which are newest first."""
    count, _, unknowns = blocks.shape
    spectra = np.zeros((count, unknowns))
    triangle = np.zeros((0, unknowns))  # R of the blocks so far, which has their singular values.
    for delay, block in enumerate(blocks):
        if block.size:
            triangle = triangular_factor(np.vstack([triangle, block]))
            sigma = scipy.linalg.svd(triangle, compute_uv=False, lapack_driver="gesvd")
            spectra[delay, : len(sigma)] = sigma
    ranks = (spectra > r_tol * spectra[:, :1]).sum(axis=1)
    return RankProfile(np.arange(count), lags, spectra, ranks, unknowns, r_tol)


@dataclass(frozen=True, eq=False, repr=False)
class SchurCriterion(Summarised):
    """M = [B; D] has full rank if and only if D₂ − D₁ B₁⁻¹ B₂ has, for invertible columns B₁.

    B is the newest block of the window's matrix M, and D holds the older ones.

    Attributes:
        columns: The columns of B₁ and D₁, chosen by a pivoted QR factorisation.
        complement: The Schur complement, over the other columns in ascending order.
        complement_rank: Its singular values above `r_tol` times M's largest.
        observables: The number of independent rows of B.
    """

    columns: IntArray
    complement: Array
    complement_rank: int
    observables: int
    unknowns: int

    @property
    def rank(self) -> int:
        """The rank of M."""
        return self.observables + self.complement_rank

    @property
    def full_rank(self) -> bool:
        """Whether the window determines the state."""
        return self.rank == self.unknowns

    def summary(self) -> dict[str, str]:
        return {
            "complement": f"{self.complement.shape}, of rank {self.complement_rank}",
            "rank of M": f"{self.observables} + {self.complement_rank} of {self.unknowns}",
        }


def schur_criterion(blocks: Array, r_tol: float) -> SchurCriterion:
    """Apply the criterion to `blocks`, newest first, in the frame of the newest."""
    if len(blocks) < 2 or blocks.size == 0:
        raise ValueError("the criterion needs a delay of at least 1, and a state that can change")
    unknowns = blocks.shape[2]
    cut = r_tol * thin_svd(blocks.reshape(-1, unknowns))[1][0]
    left, sigma, _ = thin_svd(blocks[0])
    if (sigma > cut).sum() < len(blocks[0]):  # Keep independent observables only.
        blocks = left[:, sigma > cut].conj().T @ blocks
    newest = blocks[0]
    older = blocks[1:].reshape(-1, unknowns)
    pivots = scipy.linalg.qr(newest, mode="r", pivoting=True)[1]
    chosen, others = map(np.sort, np.split(pivots, [len(newest)]))
    eliminated = np.linalg.solve(newest[:, chosen], newest[:, others])
    complement = older[:, others] - older[:, chosen] @ eliminated
    rank = int((thin_svd(complement)[1] > cut).sum())
    return SchurCriterion(chosen.astype(np.int64), complement, rank, len(newest), unknowns)
