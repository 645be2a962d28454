"""Turns PyTensor graphs into scalar programs that kernels can run and steps can reason about.

Compiling a model's density takes longer than most fits do. So the density is written out instead,
one scalar operation at a time, on a *tape*. One interpreter, compiled once, runs any tape.

Read the modules in this order:

- `nodes`: the tape, and the nodes that stand for the numbers on it.
- `tracer`: walks a PyTensor graph, and computes it on numbers or writes it on a tape.
- `operations`: the scalar code for each PyTensor Op that has some.
- `sparsity`: where a large tensor has constant zeros, which that code passes over.
- `fallback` and `callbacks`: how any other Op runs in Python, called from the interpreter.
- `rewriting`: the jobs that are left to PyTensor.
- `memory`: a finished tape's registers, and the compiled tasks that work on them.
- `derivatives` and `algebra`: calculus on a tape, and proofs of how a value depends on an input.
- `pointwise`: one short tape that serves all the terms of a likelihood.
"""
