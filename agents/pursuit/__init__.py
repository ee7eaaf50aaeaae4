"""A turn-limited game with imperfect senses, after Hamilton, Menninga and Tong."""
