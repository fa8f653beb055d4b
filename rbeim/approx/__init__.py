"""The methods on plain arrays."""
