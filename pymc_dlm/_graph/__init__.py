"""Reading PyTensor graphs as scalar programs that kernels can run and steps can reason about."""
