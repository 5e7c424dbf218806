"""The innermost loops, as tensor operations and in faster backends."""
