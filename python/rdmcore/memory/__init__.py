"""Choosing a window, measuring memory, and its kernels."""
