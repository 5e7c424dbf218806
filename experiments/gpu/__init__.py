"""Checks of the Triton kernel, and benchmarks for a GPU."""
