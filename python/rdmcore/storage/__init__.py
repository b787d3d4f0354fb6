"""Writing and opening rdmcore's own HDF5 files."""
