"""From a residual to an error figure. docs/error-figures.md has the mathematics."""
