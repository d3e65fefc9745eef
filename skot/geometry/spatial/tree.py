"""A k-d tree on sites, and floors under their heights.

Site j, lifted to the height `h_j = |y_j|² - g_j`, owns the points x at which `h_j - 2 x·y_j` is least. Each
node keeps a box around its sites and a tilted floor under their heights. The tilt follows the potentials, so
that the tree prunes as well when partners lie far from their sites as when they surround them.
"""

from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import strict

_LEAF_SIZE = 8
_FITTED_SITES = 32  # of a node, to find its tilt
_RIDGE = 1e-9  # for nodes whose sites lie in a plane
ROUNDING = 1e-14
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
        self.sites = np.array(sites, np.float64, order="C")
        self.order = np.arange(n)
        self.depth = ((n - 1) // _LEAF_SIZE).bit_length()
        n_nodes = 2 ** (self.depth + 1)
        self.spans = np.zeros((n_nodes, 2), np.int64)
        self.centres, self.halves = np.zeros((n_nodes, d)), np.zeros((n_nodes, d))
        self.spans[1, 1] = n
        for level in range(self.depth + 1):  # Ctrl-C is heard between the levels.
            _split_level(self.sites, self.order, self.spans, self.centres, self.halves, 2**level)

    def lifted(self, heights: Array, curvature: float = 0.0) -> Lifted:
        """Lay the floors, under the heights plus `curvature` times the squared distance from each centre.

        An infinite height leaves its site out.
        """
        slopes = np.zeros_like(self.centres)
        floors = np.zeros(len(self.centres))
        tree = Lifted(self.sites, heights, self.spans, self.centres, self.halves, slopes, floors)
        _lay_floors(tree, curvature)
        return tree


@strict
def _split_level(sites: Array, order: Array, spans: Array, centres: Array, halves: Array, count: int) -> None:
    """Box the `count` nodes of one level, and halve each across its longest side."""
    for node in range(count, 2 * count):
        first, last = spans[node, 0], spans[node, 1]
        longest = 0
        for k in range(sites.shape[1]):
            low = high = sites[first, k]
            for j in range(np.uint64(first), np.uint64(last)):
                low = min(low, sites[j, k])
                high = max(high, sites[j, k])
            centres[node, k] = centre = (low + high) / 2
            halves[node, k] = max(high - centre, centre - low)
            longest = k if halves[node, k] > halves[node, longest] else longest
        middle = (first + last) // 2
        _select(sites, order, longest, first, last - 1, middle)
        if 2 * node < len(spans):
            spans[2 * node, 0] = first
            spans[2 * node, 1] = spans[2 * node + 1, 0] = middle
            spans[2 * node + 1, 1] = last


@strict
def _select(sites: Array, order: Array, axis: int, low: int, high: int, rank: int) -> None:
    """Bring the site of this rank along `axis` into place, with none larger before it (Hoare, 1961)."""
    state = low + high
    while low < high:
        state = (state * 48271 + 11) % 2147483647  # Arbitrary pivots keep ordered input from being slow.
        pivot = sites[low + state % (high - low + 1), axis]
        left, right = low, high
        while left <= right:
            while sites[np.uint64(left), axis] < pivot:
                left += 1
            while sites[np.uint64(right), axis] > pivot:
                right -= 1
            if left <= right:
                i, j = np.uint64(left), np.uint64(right)
                order[i], order[j] = order[j], order[i]
                for k in range(sites.shape[1]):
                    sites[i, k], sites[j, k] = sites[j, k], sites[i, k]
                left += 1
                right -= 1
        high = right if rank < left else high
        low = left if rank > right else low


@strict
def _lay_floors(tree: Lifted, curvature: float) -> None:
    """Tilt each floor as the least-squares plane of its node's heights, and lower it beneath them all."""
    sites, heights, spans, centres, halves, slopes, floors = tree
    d = sites.shape[1]
    sample = np.empty((2 * _FITTED_SITES, d + 1))
    system = np.empty((d, d + 1))
    for node in range(1, len(spans)):
        first, last = spans[node, 0], spans[node, 1]
        count = 0
        for j in range(first, last, max((last - first) // _FITTED_SITES, 1)):
            sample[count, d] = heights[j]
            for k in range(d):
                offset = sites[j, k] - centres[node, k]
                sample[count, k] = offset / halves[node, k] if offset else 0.0
                sample[count, d] += curvature * offset**2
            count += heights[j] < np.inf
        _fit_plane(sample, count, system)
        rise = 0.0
        for k in range(d):
            slope = system[k, d] / halves[node, k]
            slopes[node, k] = slope if np.isfinite(slope) else 0.0
            rise += (abs(slopes[node, k]) + curvature * halves[node, k]) * halves[node, k]
        floor = np.inf
        for j in range(np.uint64(first), np.uint64(last)):
            level = heights[j]
            for k in range(d):
                offset = sites[j, k] - centres[node, k]
                level += (curvature * offset - slopes[node, k]) * offset
            floor = min(floor, level)
        floors[node] = floor - ROUNDING * rise


@strict
def _fit_plane(sample: Array, count: int, system: Array) -> None:
    """Regress the last column of `sample[:count]` on the others; leave the slopes in that of `system`."""
    d = len(system)
    for k in range(d + 1):
        mean = 0.0
        for j in range(count):
            mean += sample[j, k]
        mean /= count
        for j in range(count):
            sample[j, k] -= mean
    for k in range(d):
        for other in range(d + 1):
            total = _RIDGE * (k == other)
            for j in range(count):
                total += sample[j, k] * sample[j, other]
            system[k, other] = total
    for k in range(d):  # Gauss-Jordan elimination
        scale = 1 / system[k, k]
        for other in range(k, d + 1):
            system[k, other] *= scale
        for row in range(d):
            factor = system[row, k] * (row != k)
            for other in range(k, d + 1):
                system[row, other] -= factor * system[k, other]
