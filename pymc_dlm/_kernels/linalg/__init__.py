"""Operations on small matrices, as plain loops, since a call to BLAS would cost more than they do.

- `dense` has copies and products, and `sparse` those of a matrix that is mostly zero, as G is.
- `factors` has LDL factors of covariances, which may be singular.
- `lanes` has explicit vector arithmetic, for the inner loops on covariances.
"""
