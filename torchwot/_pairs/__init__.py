"""Matrices with an entry for each pair (i, j). This package alone knows how they are stored."""
