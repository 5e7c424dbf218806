"""Experiments and benchmarks. Run them from the top of the checkout, with python -m."""
