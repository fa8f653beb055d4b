"""A user's NumPy code as a graph: tracing, and the split into affine parts."""
