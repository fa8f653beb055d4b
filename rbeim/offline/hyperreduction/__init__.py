"""EIM and gEIM of the weights that do not separate."""
