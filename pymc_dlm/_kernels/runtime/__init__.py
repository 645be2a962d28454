"""How kernels are compiled, and how a sampler is put together from them without compiling more.

- `jit` has the decorators, `linking` says how one kernel calls another, and `cache` keeps the
  machine code on disk. `foreign` lets PyTensor's own Numba code call a kernel.
- `tasks` binds a compiled function to its arrays, and runs tables of such tasks.
- `tape` interprets a model's scalar program. `points` runs one at many points at once, with the
  vectorised functions of `elementary`.
- `history` stores many draws in one call, and `pulse` keeps a long run open to Ctrl-C.
"""
