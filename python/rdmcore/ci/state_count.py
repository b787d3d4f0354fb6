"""How many states lie in an energy window, without finding them.

A random vector has, on average, the weight 1 on each state. Lanczos's method gives the Gauss
quadrature of those weights, whose partial sums bound the weight below any energy from both sides
(the inequalities of Chebyshev, Markov and Stieltjes).
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal

from rdmcore.base.resources import TooLargeError
from rdmcore.ci.lowest_states import Sector
from rdmcore.ci.selection import Selection
from rdmcore.ci.spaces.space import Space

_FEWEST_STEPS = 30  # Before a refusal, so that an isolated lowest state has shown itself.
_MOST_STEPS = 200  # A count that is still in doubt is left to the eigensolver.
_EXHAUSTED = 1e-10  # A new Lanczos vector below this share of H times the last one is rounding.
_DEVIATIONS = 3  # The weight of n states is n ± √(2n), and a refusal allows for so many of these.


def require_window_within(space: Space, selection: Selection, room: int) -> None:
    """Refuse a `max_energy` that clearly takes in more than `room` states."""
    for fewest, most in _count_bounds(space, selection):
        if most <= room:
            return
        if fewest - _DEVIATIONS * math.sqrt(2 * fewest) > room:
            raise TooLargeError(
                f"max_energy={selection.max_energy:g} takes in about {fewest:,.0f} states or more, "
                f"and there is memory for {room:,}",
                "lower max_energy, give count= for the lowest states, or use Hamiltonian.reduce "
                "for those that a field needs",
            )


def _count_bounds(space: Space, selection: Selection) -> Iterator[tuple[float, float]]:
    """Yield ever closer bounds on a random vector's weight on the states of the window."""
    assert selection.max_energy is not None
    sector = Sector(space, selection)
    product = space.hamiltonian(parity=sector.parity)
    vector = sector(np.random.default_rng(0).standard_normal(space.size).astype(space.dtype))
    norm = float(np.linalg.norm(vector))
    if norm == 0:
        return
    vector = vector / norm
    previous = np.zeros_like(vector)
    diagonal: list[float] = []
    couplings = [0.0]
    for step in range(1, _MOST_STEPS + 1):
        image = product(vector)
        diagonal.append(float(np.vdot(vector, image).real))
        new = sector(image - diagonal[-1] * vector - couplings[-1] * previous)
        coupling = float(np.linalg.norm(new))
        nodes, modes = eigh_tridiagonal(diagonal, couplings[1:])
        weights = (norm * modes[0]) ** 2
        # The lowest node lies above the lowest state, by no more than about its residual.
        heights = nodes - nodes[0]
        inside = int((heights <= selection.max_energy).sum())
        if coupling <= _EXHAUSTED * np.linalg.norm(image):  # The quadrature is exact.
            yield weights[:inside].sum(), weights[:inside].sum()
            return
        surely_inside = heights + coupling * abs(modes[-1, 0]) <= selection.max_energy
        fewest = weights[surely_inside][:-1].sum() if step >= _FEWEST_STEPS else 0.0
        yield fewest, weights[: inside + 1].sum()
        couplings.append(coupling)
        previous, vector = vector, new / coupling
