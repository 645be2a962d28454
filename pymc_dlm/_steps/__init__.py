"""The PyMC step methods: a model is read into a problem, and moves on it become tasks."""
