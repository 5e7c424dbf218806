"""Solving on clusters of targets first."""
