"""What NumPy's functions become in the graph."""
