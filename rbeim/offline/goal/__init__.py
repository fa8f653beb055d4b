"""Builds whose tolerance holds for the outputs, and their dual problems."""
