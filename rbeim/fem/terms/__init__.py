"""From the terms that a user states to the pieces and groups of a system."""
