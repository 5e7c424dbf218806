"""A seeded hunt for wrong answers, over awkward problems of every kind."""
