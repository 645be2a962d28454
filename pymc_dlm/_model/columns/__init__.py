"""Series with many columns that are independent given a few common series.

`form` recognises one from the zeros and ones in its matrices. `outline` lays out the precision of
its common series, and `packing` binds both to the kernels in `_kernels/columns`.
"""
