"""The moves on variances that the interweaving samplers combine.

A `move` holds the path fixed, or else its residuals under one of the `scalings`, where no
`obstacles` forbid that. It adds up the sums of its `placements`, one for each series, which use the
`level` kernels or the `general` ones.
"""
