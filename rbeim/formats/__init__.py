"""Other programs' files: meshes, tables of parameter values, and snapshots."""
