"""Refusing models whose data leave no posterior. A chain can look converged on one."""
