"""Spaces of determinants, in which the Hamiltonian acts on a CI vector without a matrix."""
