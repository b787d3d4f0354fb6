"""Reducing a `Hamiltonian` to the few states that a field reaches."""
