"""The libraries behind a sparse factor, and the analyses of patterns that they share."""
