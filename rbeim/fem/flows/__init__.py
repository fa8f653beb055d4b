"""What flows need of the full model: multipliers, their gauges, and quadratic terms."""
