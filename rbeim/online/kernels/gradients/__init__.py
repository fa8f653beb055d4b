"""Gradients of the outputs in the parameters: by the adjoint, or in time by tangents."""
