"""Snapshot matrices in the files that other solvers write."""

from rbeim.formats.snapshots.opening import open_matrix

__all__ = ["open_matrix"]
