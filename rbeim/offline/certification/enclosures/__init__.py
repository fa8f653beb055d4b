"""Proven bounds on what an interpolation leaves of a coefficient, over a parameter box."""
