"""Sweep files, and plots of their results."""
