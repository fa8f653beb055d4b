"""Empirical interpolation: EIM, DEIM, gEIM and hp-EIM."""
