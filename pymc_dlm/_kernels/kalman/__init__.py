"""Filters, smoothers, gradients and path draws."""
