"""Speed comparisons. Run each from the repository root, as ``python -m benchmarks.ess``."""
