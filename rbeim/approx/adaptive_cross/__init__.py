"""Adaptive cross approximation of matrices, functions and tensors."""
