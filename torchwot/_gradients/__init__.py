"""Derivatives of a solution. No solver is ever unrolled."""
