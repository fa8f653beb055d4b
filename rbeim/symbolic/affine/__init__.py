"""Find the affine parts of a traced term, and collect the rest into few weights."""
