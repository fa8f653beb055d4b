"""Stability constants, and the final check on fresh parameters."""
