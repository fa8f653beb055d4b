"""Sparse solvers, proofs by inertia, and the one orthogonalisation."""
