"""Running a plan: a chain's memory, its tuning and its draws."""
