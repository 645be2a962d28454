"""Small matrix operations."""
