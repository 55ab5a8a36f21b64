"""Solve: estimates, influence functions and test statistics, from tensors."""
