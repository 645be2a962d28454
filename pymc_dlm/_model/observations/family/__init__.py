"""Data that follow a family, such as the Poisson, given a DLM that is their signal.

- What the user chooses: `named` has the families, and `bound` fits one to a DLM's data.
- What enters the model: `building` makes the `signal` and the data's `variable`, and `search`
  finds a signal at which the data are possible.
- After the fit: `observation` answers for the family, with `fitted`, `residuals` and `forecasts`.
- Tools for any PyMC distribution: `composite`, `float_draws` and `means`.
"""
