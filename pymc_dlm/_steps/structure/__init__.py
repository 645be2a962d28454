"""How coordinates enter the series: as scales of blocks, as full covariances, or as coefficients.

Whatever is found here is proved on the tape, so it holds for all values of the parameters. Only the
ranks of matrices are judged at example points.
"""
