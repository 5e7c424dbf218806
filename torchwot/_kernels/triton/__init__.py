"""The Triton backend of mirror ascent. Import it late: Triton is slow to load, or absent."""
