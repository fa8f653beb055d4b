"""Short ways through the query of a plain model.

A plain model is certified, and has one field, affine terms and linear outputs. If it is small, the
general steps would spend more time on their cases than on its numbers.
"""
