"""A model as plain C, and as an FMU."""
