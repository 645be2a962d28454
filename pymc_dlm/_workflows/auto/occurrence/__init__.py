"""Whether a time has a sale: the first part of a hurdle model.

The chance of a sale is 0 unless the series is open. While it is open, its log odds are a slowly
drifting level plus an offset for each season and regressor. `regimes` filters whether it is open,
and the level. `offsets` estimates the offsets, and `model` joins the two. All of it is summed out
on grids, so PyMC has nothing to sample here.
"""
