"""Kernels for a series with many columns that are independent given k common series x.

The states are x, its lags, and any columns' own AR(1) errors. Only x is ever drawn:

    y_it = A_it + Σ F_i,al x_a,t−l + e_it,    e_it = ρ_i e_i,t−1 + a shock
    x_t  = c_t + Σ G_l x_t−l + w_t

- `series` holds such a series, and gives each part of its density given x, with `start`.
- `precision` factors the precision of x, as a `skyline`. `paths` draws x, or integrates it out.
- `conditionals` adds those parts to a prior, and makes slice updates on the sum.
- `coefficients`, `grid` and `variances` draw parameters given x.
- `interweaving` and `shifts` move x and the parameters together.
- `spreads` moves a hyperparameter and its coefficients together.
- `collapsed` updates the few that x holds back, with x integrated out.

The innermost loops run over time, and no loop runs over pairs of columns.
"""
