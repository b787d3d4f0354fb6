"""Results as pictures and tables: plots, exports and the paper's figures."""
