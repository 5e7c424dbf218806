"""Optimisers that start from a solver's answer: the optimal face, best replies, the Gibbs plan."""
