"""Mesh files, read with every cell and every tag."""

from rbeim.formats.meshes.cells.tagged import point_tags
from rbeim.formats.meshes.checks import warn_of_misfits
from rbeim.formats.meshes.describe import describe_mesh
from rbeim.formats.meshes.reading import read_mesh

__all__ = ["describe_mesh", "point_tags", "read_mesh", "warn_of_misfits"]
