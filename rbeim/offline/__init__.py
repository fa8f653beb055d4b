"""The offline stage: from a problem to a reduced model."""
