"""Snapshot matrices and time series in the files that other solvers write."""

from rbeim.formats.snapshots.export import check_export, export_fields
from rbeim.formats.snapshots.opening import open_matrix
from rbeim.formats.snapshots.series import Series, is_series, read_series

__all__ = ["Series", "check_export", "export_fields", "is_series", "open_matrix", "read_series"]
