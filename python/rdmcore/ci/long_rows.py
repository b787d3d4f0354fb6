"""Combinations and overlaps of a few long vectors, which are the rows of arrays.

Memory limits such work, so the core does both in one pass. It takes real rows, and BLAS the others.
"""

from collections.abc import Sequence

import numpy as np

from rdmcore import _core
from rdmcore.base.execution import core_execution
from rdmcore.base.linalg import CHUNK_ENTRIES
from rdmcore.base.types import Array


def overlaps(rows: Array, *others: Array) -> Array:
    """Return `rows @ others†`, for the rows of all the `others`, one after another."""
    return recombine(np.zeros((len(rows), 0)), [], rows, others)


def recombine(
    mixing: Array,
    sources: Sequence[Array],
    targets: Array,
    others: Sequence[Array] = (),
    adds: bool = False,
) -> Array:
    """Overwrite `targets` with `mixing @ sources`, and return their `overlaps` with `others`.

    With `adds`, the product is added to them. All rows are contiguous and of one type. The targets
    may be among the sources and the others. Real rows keep ψ = ±ψᵀ to the last bit.
    """
    if not np.iscomplexobj(targets):
        return _core.recombine(mixing, list(sources), targets, list(others), adds, core_execution())
    if sources:
        width = max(1, CHUNK_ENTRIES // max(mixing.shape[1], 1))
        for first in range(0, targets.shape[1], width):
            columns = slice(first, first + width)
            mixed = mixing @ np.vstack([block[:, columns] for block in sources])
            targets[:, columns] = targets[:, columns] + mixed if adds else mixed
    if not others:
        return np.zeros((len(targets), 0), targets.dtype)
    conjugates = targets.conj()
    return np.hstack([conjugates @ block.T for block in others]).conj()
