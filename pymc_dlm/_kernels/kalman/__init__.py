"""Everything that is computed for one series at given parameters.

- `system` defines a series' matrices and its start.
- `filtering` is the forward pass, and `smoothing` has the backward passes over what it keeps.
- `simulation` draws paths, and `whitening` writes a signal in terms of standard normals.
- `local_level` does the same for the local level model, in scalars.
- `tasks` offers these to the samplers, and `batch` to the PyTensor Ops.
"""
