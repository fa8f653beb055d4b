"""What the methods share: arguments, inner products, stopping rules and result files."""
