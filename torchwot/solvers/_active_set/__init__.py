"""The semismooth Newton method, whose rows are solved by active sets."""
