"""Dense linear algebra that several rooms share."""

import numpy as np
import scipy.linalg
from scipy.sparse import csc_matrix, csr_matrix

from rdmcore.base.types import Array, RealArray

# Updates in place work on this many entries at a time, so that their temporaries stay small.
CHUNK_ENTRIES = 2**20


def real_matmul(matrix: Array | csr_matrix | csc_matrix, values: Array) -> Array:
    """Return `matrix @ values`, without making a real matrix complex."""
    if np.iscomplexobj(matrix) or not np.iscomplexobj(values):
        return np.asarray(matrix @ values)
    pairs = np.ascontiguousarray(values).view(np.float64).reshape(len(values), -1)
    return np.asarray(matrix @ pairs).view(np.complex128).reshape(-1, *values.shape[1:])


def thin_svd(matrix: Array) -> tuple[Array, RealArray, Array]:
    """Return U, σ and V†, by QR iteration where divide and conquer fails to converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def triangular_factor(matrix: Array) -> Array:
    """Return R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def truncated_svd(matrix: Array, r_tol: float) -> tuple[Array, RealArray, Array]:
    """Return U, σ and V† for the singular values above `r_tol` times the largest."""
    left, sigma, right = thin_svd(matrix)
    rank = int((sigma > r_tol * sigma.max(initial=0.0)).sum())
    return left[:, :rank], sigma[:rank], right[:rank]


def combine_in_place(mixing: Array, rows: Array) -> None:
    """Overwrite the first rows with `mixing @ rows`."""
    width = max(1, CHUNK_ENTRIES // len(rows))
    for first in range(0, rows.shape[1], width):
        rows[: len(mixing), first : first + width] = mixing @ rows[:, first : first + width]


def read_only(values: Array) -> Array:
    """Make `values` read-only, and return it."""
    values.flags.writeable = False
    return values
