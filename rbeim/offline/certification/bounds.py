"""Make the record of a coercivity bound as a model holds it, and rank such bounds."""

from typing import Any

import numpy as np

from rbeim.online.kernels.data.layout import Cluster, Method, Stability


class NoProofError(Exception):
    """Some constant has no proven bound. A message, if there is one, says why."""


def stability(
    method: Method, factors: Any = (), anchors: Any = (), values: Any = (), limits: Any = None
) -> Stability:
    count = len(factors)
    return Stability(
        int(method),
        np.array(factors, dtype=np.int64),
        np.array(anchors, dtype=float).reshape(len(values), count),
        np.array(values, dtype=float),
        np.zeros((2, count)) if limits is None else np.ascontiguousarray(limits),
        np.zeros((0, len(Cluster)), dtype=np.int64),
        np.zeros(0, dtype=np.int64),
        np.zeros(0),
    )


NO_BOUND = stability(Method.NONE)


def merit(bounds: np.ndarray) -> float:
    """Ranks bounds by their values at the same samples: the typical and the worst count alike."""
    logarithms = np.log(np.maximum(bounds, np.finfo(float).tiny))
    return float(logarithms.mean() + logarithms.min())
