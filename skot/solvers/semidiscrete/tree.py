"""A tree on lifted sites.

Site j, lifted to the height `h_j = |y_j|² - g_j`, owns the points x at which `h_j - 2 x·y_j` is least. Each
node keeps a box around its sites and a tilted floor under their heights. The tilt follows the potentials, so
that the tree prunes as well when cells lie far from their sites as when they surround them.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict
from skot.backends.threads import map_and_sum, row_slices, thread_count

_LEAF_SIZE = 8
_RIDGE = 1e-9  # for nodes whose sites lie in a plane
_ROUNDING = 1e-14
_ROWS_PER_TASK = 2**14
MAX_DEPTH = 64


class Lifted(NamedTuple):
    """The tree at given heights. Node 1 is the root, and node k has the children 2k and 2k + 1."""

    sites: Array
    heights: Array
    spans: Array  # each node's first site, and the one after its last
    centres: Array
    halves: Array  # of the boxes' sides
    slopes: Array
    floors: Array  # at the centres


class SiteTree:
    """A balanced k-d tree. `sites` is the given array in the tree's `order`, which heights follow too."""

    def __init__(self, sites: Array) -> None:
        n, d = sites.shape
        self.order = np.arange(n)
        depth = ((n - 1) // _LEAF_SIZE).bit_length()
        levels = [np.arange(2**level + 1) * n >> level for level in range(depth + 1)]
        boxes, scatters = [np.zeros((2, 1, d))], [np.zeros((1, d, d))]
        for bounds in levels:
            starts = bounds[:-1]
            counts = np.diff(bounds)
            nodes = np.repeat(np.arange(len(counts)), counts)
            low, high = np.minimum.reduceat(sites, starts), np.maximum.reduceat(sites, starts)
            boxes.append(np.array([(high + low) / 2, (high - low) / 2]))
            offsets = sites - (np.add.reduceat(sites, starts) / counts[:, None])[nodes]
            scatters.append(np.add.reduceat(offsets[:, :, None] * offsets[:, None], starts))
            axes = (high - low).argmax(axis=1)
            widths = np.maximum((high - low).max(axis=1), 1e-300)
            order = np.argsort(3 * nodes + offsets[np.arange(n), axes[nodes]] / widths[nodes])
            sites = sites[order]
            self.order = self.order[order]
        self.sites = sites
        self.spans = np.array([(0, 0), *(span for bounds in levels for span in pairwise(bounds.tolist()))])
        self.centres, self.halves = np.concatenate(boxes, axis=1)
        scatter = np.concatenate(scatters)
        ridges = _RIDGE * np.trace(scatter, axis1=1, axis2=2) + 1e-200
        self._inverses = np.linalg.inv(scatter + ridges[:, None, None] * np.eye(d))

    def lifted(self, heights: Array) -> Lifted:
        slopes = np.zeros_like(self.centres)
        floors = np.zeros(len(self.centres))
        tree = Lifted(self.sites, heights, self.spans, self.centres, self.halves, slopes, floors)
        _lay_floors(tree, self._inverses)
        return tree


def nearest_sites(points: Array, sites: Array, potentials: Array) -> Array:
    """Return for each point the j of least `|x - y_j|² - g_j`."""
    centre = sites.mean(axis=0)
    tree = SiteTree(sites - centre)
    found = np.empty(len(points), np.int64)
    lifted = tree.lifted(np.sum(tree.sites**2, axis=1) - potentials[tree.order])

    def task(rows: slice) -> tuple[None, int]:
        _search(lifted, np.ascontiguousarray(points[rows] - centre), found[rows])
        return None, 0

    map_and_sum(task, row_slices(len(points), 1 + len(points) // _ROWS_PER_TASK), thread_count())
    return tree.order[found]


@strict
def _lay_floors(tree: Lifted, inverses: Array) -> None:
    """Tilt each floor as the least-squares plane of its node's heights, and lower it beneath them all."""
    sites, heights, spans, centres, _, slopes, floors = tree
    d = sites.shape[1]
    for node in range(1, len(spans)):
        first, last = spans[node, 0], spans[node, 1]
        mean = 0.0
        for j in range(first, last):
            mean += heights[j] / (last - first)
        for k in range(d):
            moment = 0.0
            for j in range(first, last):
                moment += (sites[j, k] - centres[node, k]) * (heights[j] - mean)
            for axis in range(d):
                slopes[node, axis] += inverses[node, axis, k] * moment
        floor = np.inf
        for j in range(first, last):
            level = heights[j]
            for k in range(d):
                level -= slopes[node, k] * (sites[j, k] - centres[node, k])
            floor = min(floor, level)
        floors[node] = floor - _ROUNDING * abs(floor)


@strict
def _search(tree: Lifted, points: Array, found: Array) -> None:
    sites, heights, spans, centres, halves, slopes, floors = tree
    stack, bounds = np.empty(MAX_DEPTH, np.int64), np.empty(MAX_DEPTH)
    for i in range(len(points)):
        best = np.inf
        found[i] = 0
        size = 1
        stack[0] = 1
        bounds[0] = -np.inf
        while size:
            size -= 1
            node = stack[size]
            if bounds[size] >= best:
                continue
            if 2 * node >= len(spans):
                for j in range(spans[node, 0], spans[node, 1]):
                    power = heights[j]
                    for k in range(points.shape[1]):
                        power -= 2 * points[i, k] * sites[j, k]
                    if power < best:
                        best, found[i] = power, j
                continue
            for child in range(2 * node, 2 * node + 2):
                bound = floors[child]
                for k in range(points.shape[1]):
                    x = 2 * points[i, k]
                    bound -= x * centres[child, k] + abs(slopes[child, k] - x) * halves[child, k]
                stack[size], bounds[size] = child, bound
                size += 1
            if bounds[size - 2] < bounds[size - 1]:
                stack[size - 2], stack[size - 1] = stack[size - 1], stack[size - 2]
                bounds[size - 2], bounds[size - 1] = bounds[size - 1], bounds[size - 2]
