"""Solvers that use gradients alone."""
