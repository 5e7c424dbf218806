"""Users' tables and files."""
