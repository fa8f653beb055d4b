"""Outputs beyond linear forms: functionals, reactions, and derived fields with their probes."""
