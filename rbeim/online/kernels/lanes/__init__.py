"""Batches of a steady linear model, with one parameter row in each vector lane."""
