"""A batch of problems in the one form that solvers, certificates and gradients know."""
