"""Mesh files, read with every cell and every tag."""

from rbeim.fem.meshes.describe import describe_mesh
from rbeim.fem.meshes.reading import read_mesh

__all__ = ["describe_mesh", "read_mesh"]
