"""Users' tables: from files as people save them to weighted points, and back."""
