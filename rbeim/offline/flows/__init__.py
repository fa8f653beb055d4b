"""What flows need of a build: supremizers, reduced tensors, and Brezzi's bounds."""
