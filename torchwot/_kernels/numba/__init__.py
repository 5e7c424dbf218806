"""Loops that Numba compiles for a CPU. Import them late: Numba is slow to load."""
