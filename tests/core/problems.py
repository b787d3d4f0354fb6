"""Random driven systems for the compiled core, with their propagators from SciPy."""

import numpy as np
import scipy.linalg

from rdmcore.dynamics.evolution import Steps


def hermitian(random, count, size, kind="complex"):
    parts = random.standard_normal((2, count, size, size)) / np.sqrt(8 * size)
    weights = {"real": (1, 0), "imaginary": (0, 1j), "complex": (1, 1j)}[kind]
    matrices = weights[0] * parts[0] + weights[1] * parts[1] + 0j
    return matrices + matrices.conj().swapaxes(1, 2)


def unit_vectors(random, count, size):
    vectors = random.standard_normal((count, 2 * size)).view(complex)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def random_steps(random, size, count, generators=1, kind="complex", scale=1.0):
    """Steps of which the first two and some later ones are free."""
    coefficients = 0.2 * scale * random.uniform(-1, 1, (count, generators))
    coefficients[:2] = coefficients[count // 2 : 3 * count // 4] = 0
    angles = scale * random.uniform(-1, 1, size)
    return Steps(angles, hermitian(random, generators, size, kind), coefficients)


def propagators(steps):
    products = [np.eye(len(steps.angles), dtype=complex)]
    for row in steps.coefficients:
        exponent = np.diag(steps.angles) + np.tensordot(row, steps.generators, 1)
        products.append(scipy.linalg.expm(-1j * exponent) @ products[-1])
    return np.array(products)
