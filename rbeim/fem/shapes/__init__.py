"""Shape parameters: how the mesh moves, and what that does to each term."""
