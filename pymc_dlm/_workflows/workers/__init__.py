"""Running jobs on local processes or on a Dask cluster, and surviving the death of a worker."""
