"""Problems, tracing, meshes, assembly and full solves: the home of scikit-fem and SymPy."""
