"""`Hamiltonian` and `System`: the problem that a run is given."""
