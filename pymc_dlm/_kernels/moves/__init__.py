"""The tasks from which samplers are assembled. Each stands beside the named tuple that it reads.

- Under any density: `updates` has slice sampling and random-walk Metropolis.
- With the states integrated out: `collapsed` has the moves, `mixture` their proposal, `fitting`
  its tuning, and `surrogate` its screen.
- Given a path: `sums` is the common form, which `residuals` fills in for `variances`,
  `covariances`, `absorbed` and `coefficients`, and `level_variances` for the local level.
  `scalar_draws` has the exact draws. `single_move` redraws the path one state at a time.
- Indicators: `selection` and `group_flips`.
- Coefficients that many series share: `pooled_columns` filters them, and `pooling` draws them.
- Signals: `signals`, with `pseudo_observations` and `following` for its Gaussian approximation.
- Censored values: `censoring`.
"""
