"""What a density gives the cells of a power diagram: masses, moments, and the mass along each border."""

from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.backends.threads import map_and_sum, row_slices, thread_count
from skot.geometry.spatial.tree import Lifted
from skot.solvers.semidiscrete.diagram import Polygons, trace_cells

_CELLS_PER_TASK, _MIN_SHARED_CELLS = 2048, 128


class Integrals(NamedTuple):
    masses: Array
    moments: Array  # each cell's mass times its centroid
    cells: Array
    neighbours: Array
    borders: Array  # the density's integral over the border of each such pair, listed once


class Integrator:
    """Integrates an image, or a uniform density in space, over cells. Its pixels' masses sum to 1."""

    def __init__(self, image: Array, halves: Array) -> None:
        self.image = np.ascontiguousarray(image)
        self.halves = halves
        if image.ndim == 2:
            weighted = np.array([image, image * (np.arange(len(image)) + 0.5)[:, None]])
            self.sums_before = np.cumsum(weighted, axis=1) - weighted

    def __call__(self, tree: Lifted) -> Integrals:
        n = len(tree.sites)
        n_threads = thread_count() if n >= _MIN_SHARED_CELLS else 1
        tasks = row_slices(n, max(n // _CELLS_PER_TASK, n_threads))
        parts = map_and_sum(lambda cells: (self._over(tree, cells), 0), tasks, n_threads)[0]
        return Integrals(*map(np.concatenate, zip(*parts, strict=True)))

    def _over(self, tree: Lifted, cells: slice) -> Integrals:
        polygons = trace_cells(tree, self.halves, cells)
        found = (self._in_plane if self.image.ndim == 2 else self._in_space)(polygons, cells)
        once = (found.neighbours > found.cells) & (found.borders > 0)
        return Integrals(*found[:2], *(column[once] for column in found[2:]))

    def _in_plane(self, polygons: Polygons, cells: slice) -> Integrals:
        corners, owners, _, starts = polygons
        pixel = 2 * self.halves / self.image.shape
        totals, borders = np.zeros((cells.stop - cells.start, 3)), np.zeros(len(corners))
        positions = (corners[:, :2] + self.halves) / pixel
        places = owners - cells.start
        _walk_edges(positions, starts, places, self.image, self.sums_before, pixel, totals, borders)
        moments = totals[:, 1:] * pixel - totals[:, :1] * self.halves
        neighbours = corners[:, 3].astype(np.int64)
        return Integrals(totals[:, 0], moments, np.repeat(owners, np.diff(starts)), neighbours, borders)

    def _in_space(self, polygons: Polygons, cells: slice) -> Integrals:
        corners, owners, neighbours, starts = polygons
        totals, areas = np.zeros((cells.stop - cells.start, 4)), np.zeros(len(owners))
        _sum_tetrahedra(corners, starts, owners - cells.start, totals, areas)
        volume = np.prod(2 * self.halves)
        return Integrals(totals[:, 0] / volume, totals[:, 1:] / volume, owners, neighbours, areas / volume)


@strict
def _walk_edges(
    positions: Array,
    starts: Array,
    owners: Array,
    image: Array,
    sums_before: Array,
    pixel: Array,
    totals: Array,
    borders: Array,
) -> None:
    """Follow each edge from pixel to pixel, and integrate over the polygon by Green's theorem."""
    for polygon in range(len(owners)):
        cell = owners[polygon]
        for corner in range(starts[polygon], starts[polygon + 1]):
            after = corner + 1 if corner + 1 < starts[polygon + 1] else starts[polygon]
            x, y = positions[corner, 0], positions[corner, 1]
            dx, dy = positions[after, 0] - x, positions[after, 1] - y
            length = np.hypot(dx * pixel[0], dy * pixel[1]) / (pixel[0] * pixel[1])
            i, j = min(max(int(x), 0), image.shape[0] - 1), min(max(int(y), 0), image.shape[1] - 1)
            done = 0.0
            while done < 1:
                leaves_x, leaves_y = _leaves(x, dx, i, image.shape[0]), _leaves(y, dy, j, image.shape[1])
                part = max(min(leaves_x, leaves_y, 1.0) - done, 0.0)
                borders[corner] += image[i, j] * part * length
                for node in (0.5 - 12**-0.5, 0.5 + 12**-0.5):  # Gauss's rule, which is exact here.
                    inside = x + (done + node * part) * dx - i
                    level = y + (done + node * part) * dy
                    mass = sums_before[0, i, j] + image[i, j] * inside
                    weight = part * dy / 2
                    totals[cell, 0] += weight * mass
                    moment = sums_before[1, i, j] + image[i, j] * inside * (i + inside / 2)
                    totals[cell, 1] += weight * moment
                    totals[cell, 2] += weight * mass * level
                done = max(min(leaves_x, leaves_y), done)
                if leaves_x <= leaves_y:
                    i += 1 if dx > 0 else -1
                else:
                    j += 1 if dy > 0 else -1


@strict
def _leaves(start: float, change: float, index: int, size: int) -> float:
    """Return the share of an edge after which it enters the next pixel along one axis."""
    if change > 0 and index < size - 1:
        return (index + 1 - start) / change
    return (index - start) / change if change < 0 and index > 0 else np.inf


@strict
def _sum_tetrahedra(corners: Array, starts: Array, owners: Array, totals: Array, areas: Array) -> None:
    """Fan each face into triangles, and join those to one corner of the cell."""
    apex = 0
    for face in range(len(owners)):
        hub, cell = starts[face], owners[face]
        apex = apex if face and owners[face - 1] == cell else hub
        for corner in range(hub + 1, starts[face + 1] - 1):
            u, v = _arrow(corners, hub, corner), _arrow(corners, hub, corner + 1)
            w = _arrow(corners, hub, apex)
            x, y, z = u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]
            volume = abs(x * w[0] + y * w[1] + z * w[2]) / 6
            areas[face] += np.sqrt(x * x + y * y + z * z) / 2
            totals[cell, 0] += volume
            for k in range(3):
                totals[cell, 1 + k] += volume * (corners[hub, k] + (u[k] + v[k] + w[k]) / 4)


@strict
def _arrow(corners: Array, tail: int, head: int) -> tuple[float, float, float]:
    return (
        corners[head, 0] - corners[tail, 0],
        corners[head, 1] - corners[tail, 1],
        corners[head, 2] - corners[tail, 2],
    )
