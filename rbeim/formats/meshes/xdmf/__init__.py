"""XDMF files: their links, their arrays, and their grids as a mesh."""
