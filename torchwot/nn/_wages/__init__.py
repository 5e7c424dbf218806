"""The cheapest way to hire a skill mix: equations 7 and 13, in NumPy on the host."""
