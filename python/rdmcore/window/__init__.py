"""Windows of plain blocks of rows: layouts, coordinates, kernels and rank."""
