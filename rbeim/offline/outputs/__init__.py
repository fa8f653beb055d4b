"""The outputs of a reduced model. They are added to a cell once its basis is complete."""
