"""The functions after the fit: states, components, forecasts, residuals, likelihoods and plots.

Each opens a `Fit`, checks its `memory_use`, and has the `driver` run compiled tasks over the
`draws`. Whatever depends on how the data relate to the DLM, it asks of `fit.observation`.
"""
