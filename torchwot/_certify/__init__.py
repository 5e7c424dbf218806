"""The proof of accuracy. It trusts no solver."""
