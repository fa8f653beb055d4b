"""Complex problems, which are lowered to real ones of twice the size, and resonances."""
