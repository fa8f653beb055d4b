"""The geometry of cells: scikit-fem's mesh classes, curved sides, and cutting."""
