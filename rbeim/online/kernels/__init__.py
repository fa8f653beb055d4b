"""The compiled reduced solver. Kernels check no bounds: `online.checks` does, beforehand."""
