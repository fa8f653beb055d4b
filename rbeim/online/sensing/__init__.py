"""A saved observer: a model's field from sensor readings."""
