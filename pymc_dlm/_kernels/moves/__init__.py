"""The tasks of each family of moves, and the scalar samplers."""
