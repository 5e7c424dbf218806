"""Solvers that factor the optimality conditions."""
