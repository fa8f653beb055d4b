"""Reduced bases by the weak greedy or by POD, and the projection onto them."""
