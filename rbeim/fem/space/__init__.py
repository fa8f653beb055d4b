"""The finite element space: its regions, points in it, and its description in a file."""
