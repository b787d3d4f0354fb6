"""Full CI. A vector is a matrix over alpha and beta strings, in PySCF's order."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_matrix

from rdmcore import _core
from rdmcore.base.execution import core_execution
from rdmcore.base.linalg import real_matmul
from rdmcore.base.types import Array, IntArray, RealArray
from rdmcore.ci.b_tensor import require_b_tensor_memory
from rdmcore.ci.determinants import all_pairs, excitation_order, irreps_of
from rdmcore.ci.integrals import Integrals
from rdmcore.ci.repulsion import DenseRepulsion, SiteRepulsion
from rdmcore.ci.slater_condon import hamiltonian_matrix
from rdmcore.ci.spaces.grams import add_gram
from rdmcore.ci.spaces.products import (
    Operator,
    Pairs,
    PlainOperator,
    Side,
    StringOperator,
    Terms,
    as_doubles,
)
from rdmcore.ci.spaces.space import FLOOR_SHARE, LOW_LEVELS, Preconditioner, Space
from rdmcore.ci.spaces.strings import Strings

_DIAGONALISED_STRINGS = 2048  # The preconditioner diagonalises a matrix over at most these.
_KINETIC_DOMINANCE = 3  # It does so if h's bandwidth exceeds the repulsion's range by this factor.
_LEAST_GAP = 1e-4  # As a share of the bandwidth. It keeps the preconditioner's floor above zero.


class FullSpace(Space):
    """Every determinant with the reference's alpha and beta electrons.

    Attributes:
        alpha, beta: The strings of each spin.
        shape: Their numbers.
    """

    def __init__(self, integrals: Integrals) -> None:
        orbitals = len(integrals.one_body)
        alpha, beta = (int(count) for count in integrals.reference.sum(axis=1))
        self.alpha = Strings(orbitals, alpha)
        self.beta = self.alpha if beta == alpha else Strings(orbitals, beta)
        self.shape = (self.alpha.size, self.beta.size)
        super().__init__(integrals, self.alpha.size * self.beta.size)

    def occupations(self) -> Array:
        return all_pairs(self.alpha.occupations, self.beta.occupations)

    def addresses(self, occupations: Array) -> IntArray:
        """Return the positions of determinants `(count, 2K)` in a CI vector."""
        filled = np.nonzero(occupations)[1].reshape(len(occupations), -1)
        alpha, beta = np.hsplit(filled % self.n_orbitals, [self.alpha.electrons])
        return self.alpha.address(alpha) * self.beta.size + self.beta.address(beta)

    def first_by_excitation(self, indices: IntArray) -> int:
        alpha, beta = np.divmod(indices, self.beta.size)
        pairs = np.stack([self.alpha.occupations[alpha], self.beta.occupations[beta]], axis=1)
        keys = [excitation_order(self.integrals.reference, pair) for pair in pairs]
        return int(indices[keys.index(min(keys))])

    def _each_spin(self, build: Callable[[Strings], Side]) -> Terms:
        """Return the terms that act on one spin. Equal numbers of electrons share one matrix."""
        alpha = build(self.alpha)
        return Terms(alpha, alpha if self.beta is self.alpha else build(self.beta))

    @cached_property
    def _general_repulsion(self) -> Array | None:
        """The integrals `(K, K, K, K)`, unless all but the (pp|rr) are zero."""
        if not isinstance(self.repulsion, DenseRepulsion):
            return None
        values = self.repulsion.values
        on_sites = np.count_nonzero(np.einsum("pprr->pr", values)) == np.count_nonzero(values)
        return None if on_sites else values

    def _terms_of(self, h: RealArray, values: RealArray | None) -> Terms:
        """Return the terms of real integrals, or of the real or imaginary part of complex ones."""
        if values is None:
            return self._each_spin(lambda strings: Side(strings.matrix(h)))
        no_beta = np.zeros((1, len(h)), dtype=bool)
        terms = self._each_spin(
            lambda s: Side(hamiltonian_matrix(all_pairs(s.occupations, no_beta), h, values))
        )
        if self.alpha.electrons == 0 or self.beta.electrons == 0:
            return terms
        return terms._replace(pairs=Pairs(self.alpha.table, self.beta.table, as_doubles(values)))

    @cached_property
    def _field_free(self) -> tuple[Terms, Terms | None]:
        """The real and the imaginary part of H0."""
        h = self.integrals.one_body
        values = self._general_repulsion
        real = self._terms_of(h.real, None if values is None else values.real)
        if values is None:
            real = real._replace(diagonal=self._pair_energies())
        if self.dtype.kind != "c":
            return real, None
        if values is None or not np.iscomplexobj(values):
            return real, self._terms_of(h.imag, None)
        return real, self._terms_of(h.imag, values.imag)

    @cached_property
    def _no_terms(self) -> Terms:
        return self._each_spin(lambda strings: Side(csr_matrix((strings.size, strings.size))))

    def _pair_energies(self) -> RealArray:
        """Return the repulsion's diagonal, which is all of it for a repulsion on sites."""
        if isinstance(self.repulsion, SiteRepulsion):
            direct = self.repulsion.values
            exchange = np.diag(np.diagonal(direct))
        elif isinstance(self.repulsion, DenseRepulsion):
            direct = np.einsum("ppqq->pq", self.repulsion.values).real
            exchange = np.einsum("pqqp->pq", self.repulsion.values).real
        else:
            return np.zeros(self.shape)
        alpha, beta = (s.occupations.astype(np.float64) for s in (self.alpha, self.beta))
        within = [((part @ (direct - exchange)) * part).sum(axis=1) / 2 for part in (alpha, beta)]
        return np.asarray(alpha @ direct @ beta.T + within[0][:, None] + within[1])

    def diagonal(self) -> RealArray:
        energies = np.diagonal(self.integrals.one_body).real
        orbital = self.alpha.sums(energies)[:, None] + self.beta.sums(energies)
        return np.ravel(orbital + self._pair_energies())

    def hamiltonian(self, operator: Array | None = None, parity: int = 0) -> Operator:
        return self._operator(*self._field_free, operator, parity)

    def one_body(self, operator: Array, parity: int = 0) -> Operator:
        return self._operator(self._no_terms, None, operator, parity)

    def _with_one_body(self, terms: Terms, operator: RealArray) -> Terms:
        """Add a real one-electron operator to `terms`, wherever it costs least."""
        if operator.ndim == 2 and terms.pairs is not None:
            return terms._replace(pairs=terms.pairs._replace(one_body=as_doubles(operator)))
        matrices = {self.alpha: terms.left.matrix, self.beta: terms.right.matrix}
        if operator.ndim == 1:
            sides = self._each_spin(lambda s: Side(matrices[s], as_doubles(s.sums(operator))))
        else:
            sides = self._each_spin(lambda s: Side(matrices[s] + s.matrix(operator)))
        return terms._replace(left=sides.left, right=sides.right)

    def _operator(
        self, real: Terms, imaginary: Terms | None, operator: Array | None, parity: int
    ) -> Operator:
        """Return `real` + i `imaginary` + a one-electron `operator`. The core takes real terms."""
        if operator is not None:
            real = self._with_one_body(real, operator.real)
            if np.iscomplexobj(operator):
                imaginary = self._with_one_body(imaginary or self._no_terms, operator.imag)
        first = StringOperator(real._replace(parity=parity))
        if imaginary is None:
            return first
        second = StringOperator(imaginary._replace(parity=parity))
        symmetrise = partial(self.with_parity, parity=parity)
        return PlainOperator(lambda vector: first(vector) + 1j * second(vector), symmetrise)

    def rdm(self, vector: Array, parity: int | None = None) -> Array:
        amplitudes = as_doubles(vector).reshape(self.shape)
        execution = core_execution()
        if self.parity(vector) if parity is None else parity:
            total = _core.string_density(self.alpha.table, amplitudes, execution)
            total *= 2
            return total
        total = np.zeros((self.n_orbitals, self.n_orbitals), amplitudes.dtype)
        for strings, rows in ((self.alpha, amplitudes), (self.beta, amplitudes.T)):
            if strings.electrons:
                total += _core.string_density(strings.table, as_doubles(rows), execution)
        return total

    def b_tensor(self, vectors: Array, orbitals: Array | None = None) -> Array:
        states = len(vectors)
        size = self.n_orbitals if orbitals is None else orbitals.shape[1]
        require_b_tensor_memory(states, size, vectors.itemsize)
        dtype = vectors.dtype if orbitals is None else np.result_type(vectors, orbitals)
        gram = np.zeros((size, size, states, states), dtype)
        amplitudes = vectors.reshape(states, *self.shape)
        add_gram(gram, self.alpha, amplitudes, orbitals)
        parities = np.array([self.parity(vector) for vector in vectors])
        if parities.all():  # Then beta's share is alpha's, times the parities of the two states.
            gram *= 1 + np.outer(parities, parities)
        else:
            add_gram(gram, self.beta, amplitudes.swapaxes(1, 2).copy(), orbitals)
        return np.ascontiguousarray(gram.transpose(2, 3, 0, 1))

    @cached_property
    def _raising(self) -> csr_matrix:
        """S₊ = Σ p†_α p_β, up to a sign."""
        if self.beta.electrons == 0 or self.alpha.electrons == self.n_orbitals:
            return csr_matrix((1, self.size))
        raised = Strings(self.n_orbitals, self.alpha.electrons + 1)
        up = raised.links("removed")
        down = self.beta.links("removed")
        lowered = math.comb(self.n_orbitals, self.beta.electrons - 1)
        rows = up.parent[:, :, None] * lowered + down.remainder[:, None]
        columns = up.remainder[:, :, None] * self.beta.size + down.parent[:, None]
        signs = up.sign[:, :, None] * down.sign[:, None]
        shape = (raised.size * lowered, self.size)
        return csr_matrix((signs.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

    def spin_squared(self, vector: Array) -> Array:
        projection = (self.alpha.electrons - self.beta.electrons) / 2
        raised = real_matmul(self._raising, vector)
        return real_matmul(self._raising.T, raised) + projection * (projection + 1) * vector

    @property
    def twice_spins(self) -> list[int]:
        electrons = self.alpha.electrons + self.beta.electrons
        highest = min(electrons, 2 * self.n_orbitals - electrons)
        return list(range(abs(self.alpha.electrons - self.beta.electrons), highest + 1, 2))

    def irreps(self, orbital_irreps: IntArray) -> IntArray:
        alpha, beta = (irreps_of(s.occupations, orbital_irreps) for s in (self.alpha, self.beta))
        return np.ravel(alpha[:, None] ^ beta)

    def spin_flipped(self, vector: Array) -> Array | None:
        return vector.reshape(self.shape).T.ravel() if self.beta is self.alpha else None

    def spin_parity(self, twice_spin: int) -> int:
        return 1 - twice_spin % 4 if self.beta is self.alpha else 0  # (−1)^S

    def preconditioner(self) -> Preconditioner:
        """Where the kinetic energy dominates, as on a grid, invert the one-electron part."""
        if self._general_repulsion is not None or max(self.shape) > _DIAGONALISED_STRINGS:
            return super().preconditioner()
        interaction = np.ptp(self._pair_energies())
        bandwidth = np.ptp(np.linalg.eigvalsh(self.integrals.one_body))
        if bandwidth <= _KINETIC_DOMINANCE * interaction:
            return super().preconditioner()
        h = self.integrals.one_body
        alpha_levels, left = np.linalg.eigh(self.alpha.matrix(h).toarray())
        beta_levels, right = np.linalg.eigh(self.beta.matrix(h).toarray())
        gaps = (alpha_levels - alpha_levels[0])[:, None] + (beta_levels - beta_levels[0])
        low_gap = np.sort(gaps, axis=None)[:LOW_LEVELS].max()
        floor = FLOOR_SHARE * max(interaction, low_gap, _LEAST_GAP * bandwidth)

        def correct(residual: Array, value: float, lowest: float, correction: Array) -> None:
            rotated = left.conj().T @ residual.reshape(self.shape) @ right.conj()
            rotated /= np.maximum(gaps - max(value - lowest, 0), 0) + floor
            correction[:] = np.ravel(left @ rotated @ right.T)

        return correct
