"""The online stage: models, answers, compiled kernels and the model file."""
