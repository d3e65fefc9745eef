"""The L-BFGS estimate of an inverse Hessian.

SciPy's L-BFGS-B serves elsewhere. It takes neither a preconditioner nor the arrays of other libraries.
"""

from collections import deque

import numpy as np

from skot._typing import Array


class InverseHessian:
    def __init__(self, memory: int) -> None:
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)

    def record(self, s: Array, y: Array) -> None:
        """Add a step s and the change y that it made in the gradient. Without curvature, start afresh."""
        if 0 < (curvature := float(s @ y)) < np.inf:
            self.pairs.append((s, y, curvature))
        else:
            self.pairs.clear()

    def times(self, gradient: Array, diagonal: Array) -> Array:
        """Run the two-loop recursion, from an initial inverse Hessian in proportion to `diagonal`."""
        q = 1.0 * gradient
        alphas = []
        for s, y, curvature in reversed(self.pairs):
            alphas.append(s @ q / curvature)
            q -= alphas[-1] * y
        _, y, curvature = self.pairs[-1]
        q *= diagonal * (curvature / (y @ (diagonal * y)))
        for (s, y, curvature), alpha in zip(self.pairs, reversed(alphas), strict=True):
            q += (alpha - y @ q / curvature) * s
        return q
