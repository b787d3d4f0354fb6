"""Learning a few-level model from recorded trajectories, with no Hamiltonian."""
