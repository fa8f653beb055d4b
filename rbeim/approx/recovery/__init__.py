"""Gappy POD: whole vectors from some of their entries, and where to measure."""
