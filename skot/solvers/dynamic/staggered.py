"""Projection onto the continuity equation, on a staggered grid (Peyré and Cuturi, 2019, §7.2).

Time is axis 0, along which the flux is the mass itself. Fluxes live on the cells' faces, and their means at
the cells' centres. Both the differences and the means are diagonal in the cosine basis.
"""

import numpy as np
from scipy import fft

from skot._typing import Array


def _ends(faces: Array, axis: int) -> tuple[Array, Array]:
    before = (slice(None),) * axis
    return faces[(*before, slice(None, -1))], faces[(*before, slice(1, None))]


def _times(matrix: Array, values: Array, axis: int) -> Array:
    if axis == values.ndim - 1:
        return values @ matrix.T
    lines = values.reshape(*values.shape[: axis + 1], -1)
    return (matrix @ lines).reshape(*values.shape[:axis], len(matrix), *values.shape[axis + 1 :])


class Continuity:
    """Paths from `a` to `b` with `∂t mass + div flux = growth × source`, and no flux through the border."""

    def __init__(self, a: Array, b: Array, steps: list[float], n_steps: int, growth: float) -> None:
        self.shape = n_steps, *a.shape
        self.steps = [1 / n_steps, *steps]
        self.growth = growth
        self.ends = np.zeros((n_steps + 1, *a.shape))
        self.inverses = []
        self.ends[0], self.ends[-1] = a, b
        self.symbol = np.full(self.shape, growth**2)
        for axis, (n, step) in enumerate(zip(self.shape, self.steps, strict=True)):
            # Only the masses on the faces count in the distance, since only they have a constraint to meet.
            own = float(axis == 0)
            angles = np.pi * np.arange(n) / (2 * n)
            inverse = np.zeros((n + 1, n + 1))
            inner = np.eye(n - 1)
            neighbours = np.eye(n - 1, k=1) + np.eye(n - 1, k=-1)
            inverse[1:n, 1:n] = np.linalg.inv((0.5 + own) * inner + neighbours / 4)
            of_means = (inverse[:, :-1] + inverse[:, 1:]) / 2
            self.inverses.append((of_means, np.diff(inverse, axis=1) / step, inverse))
            line = (2 * np.sin(angles) / step) ** 2 / (own + np.cos(angles) ** 2)
            self.symbol += line.reshape(-1, *[1] * (a.ndim - axis))
        self.symbol.flat[0] = growth**2 or np.inf
        self.ends -= _times(self.inverses[0][0], np.add(*_ends(self.ends, 0)) / 2, 0)

    def project(self, centres: Array, frames: Array, out: Array) -> list[Array]:
        """Return the nearest path's fluxes, masses first, and write their means and its source to `out`."""
        faces = [_times(inverse[0], centres[axis], axis) for axis, inverse in enumerate(self.inverses)]
        faces[0] += self.ends + _times(self.inverses[0][2], frames, 0)
        residual = -self.growth * centres[-1] if self.growth else np.zeros(self.shape)
        for axis, step in enumerate(self.steps):
            residual += np.diff(faces[axis], axis=axis) / step
        pressure = fft.idctn(fft.dctn(residual, overwrite_x=True) / self.symbol, overwrite_x=True)
        for axis, inverse in enumerate(self.inverses):
            faces[axis] -= _times(inverse[1], pressure, axis)
            np.add(*_ends(faces[axis], axis), out=out[axis])
            out[axis] /= 2
        if self.growth:
            out[-1] = centres[-1] + self.growth * pressure
        return faces
