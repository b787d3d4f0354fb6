"""One spin's share of B: ⟨c l | b k⟩, the overlaps of states that have lost an electron."""

import numpy as np

from rdmcore.base.progress import Progress
from rdmcore.base.types import Array
from rdmcore.ci.spaces.strings import Strings

_CHUNK_ENTRIES = 2**16
# With at least this many states, gathering amplitudes costs less than scattering their products.
_MANY_STATES = 12


def add_gram(gram: Array, strings: Strings, amplitudes: Array, orbitals: Array | None) -> None:
    """Add to `gram[b, c, k, l]`, for `amplitudes` `(n, strings, others)`, in any `orbitals`."""
    if strings.electrons == 0:
        return
    if orbitals is not None:
        _in_other_orbitals(gram, strings, amplitudes, orbitals)
    elif len(amplitudes) >= _MANY_STATES and strings.electrons > 1:
        _by_pairs_of_orbitals(gram, strings, amplitudes)
    else:
        _by_remainders(gram, strings, amplitudes)


def _in_other_orbitals(gram: Array, strings: Strings, amplitudes: Array, orbitals: Array) -> None:
    """Rotate the removed electron into `orbitals` first, so that B is never built in all K."""
    string, orbital, _, sign = strings.parents
    size, _, states, _ = gram.shape
    chunk = max(1, 64 * _CHUNK_ENTRIES // (size * states * amplitudes.shape[2]))
    for first in range(0, len(string), chunk):
        rotated = [
            (orbitals[orbital[row]].conj().T * sign[row]) @ amplitudes[:, string[row]]
            for row in range(first, min(first + chunk, len(string)))
        ]
        flat = np.concatenate(rotated, axis=2).reshape(states * size, -1)
        gram += (flat @ flat.conj().T).reshape(states, size, states, size).transpose(1, 3, 0, 2)


def _by_pairs_of_orbitals(gram: Array, strings: Strings, amplitudes: Array) -> None:
    """Take one product for each pair (b, c), over the remainders that both orbitals lead to."""
    string, orbital, remainder, sign = strings.parents
    size, _, states, _ = gram.shape
    parent = np.zeros((size, len(string)), np.int64)
    parent[orbital, remainder] = string
    signs = np.zeros(parent.shape)
    signs[orbital, remainder] = sign
    chunk = max(1, 16 * _CHUNK_ENTRIES // (states * amplitudes.shape[2]))
    with Progress(size * (size + 1) // 2, "pair", what="building B") as bar:
        for finished, (b, c) in enumerate(zip(*np.triu_indices(size), strict=True), start=1):
            shared = np.flatnonzero(signs[b] * signs[c])
            for rows in np.array_split(shared, len(shared) // chunk + 1):
                kets, bras = (amplitudes.take(parent[p, rows], axis=1) for p in (b, c))
                kets *= (signs[b, rows] * signs[c, rows])[:, None]
                block = kets.reshape(states, -1) @ bras.reshape(states, -1).conj().T
                gram[b, c] += block
                if b != c:
                    gram[c, b] += block.conj().T
            bar.reach(finished)


def _by_remainders(gram: Array, strings: Strings, amplitudes: Array) -> None:
    """Take one product for each remainder, between its parents, and scatter it over (b, c)."""
    string, orbital, _, sign = strings.parents
    states, _, others = amplitudes.shape
    parents = string.shape[1]
    chunk = max(1, _CHUNK_ENTRIES // (parents * states * others))
    for first in range(0, len(string), chunk):
        rows = slice(first, first + chunk)
        flat = amplitudes.swapaxes(0, 1)[string[rows]].reshape(-1, parents * states, others)
        blocks = (flat @ flat.conj().swapaxes(1, 2)).reshape(-1, parents, states, parents, states)
        if strings.electrons == 1:  # Its one remainder has a parent in each orbital.
            gram += blocks[0].swapaxes(1, 2)
        else:
            signs = sign[rows, :, None] * sign[rows, None]
            signed = blocks.swapaxes(2, 3) * signs[..., None, None]
            np.add.at(gram, (orbital[rows, :, None], orbital[rows, None]), signed)
