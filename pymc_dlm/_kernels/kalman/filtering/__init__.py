"""The forward pass.

- `filter` is the Kalman filter, `filtered` is what it keeps, and `diffuse` is its exact start.
- `rank_one` takes over from it where cheaper recursions hold.
- `split` moves static coefficients and gaps out of the state and into a regression, whose columns
  `columns` passes through the gains of one filter run.
"""
