"""How coordinates enter the series: as scales of blocks, full covariances, or coefficients.

Whatever is found here is proved on the tape. Ranks are read at the example point.
"""
