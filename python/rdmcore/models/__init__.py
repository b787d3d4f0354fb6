"""Model Hamiltonians: lattices and grids."""
