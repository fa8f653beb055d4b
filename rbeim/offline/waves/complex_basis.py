"""A complex basis in the real form: each vector v is followed by i·v."""

import numpy as np

from rbeim.fem.waves.real_form import times_i
from rbeim.linalg.orthogonal import Extension, OrthonormalRows


class ComplexRows(OrthonormalRows):
    """Orthonormal in the Hermitian product, and so in pairs in the real one."""

    def extend(self, vectors: np.ndarray, least: np.ndarray) -> Extension:
        before, rows = self.count, [vectors[:0]]
        for vector, shortest in zip(vectors, least, strict=True):
            if len(new := super().extend(vector[None], np.array([shortest])).rows):
                self._append(turned := times_i(new))
                rows += [new, turned]
        coefficients, outside = self.split(vectors)
        assert self.count % 2 == before % 2 == 0
        return Extension(np.vstack(rows), coefficients, self.lengths(outside))
