"""Many columns: Gibbs draws given a few common series, and moves that interweave their scale.

`uses` finds where each coordinate enters the series. `regressions` and `covariances` prove which
of them have a direct draw, and `orbits` which can follow a change of the common series' basis.
`updates` and `spreads` bind those to the kernels, and `sweep` puts them in order. `starts` begins a
chain from principal `components`, and looks for `rivals` of that mode. In tuning, `slow` adds
collapsed updates where they pay.
"""
