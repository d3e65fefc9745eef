"""Power diagrams in a box, in two and three dimensions, one cell at a time.

A cell starts as the box, and each site that the tree cannot rule out cuts it. It is only a list of polygons:
one in the plane, one for each face in space. With no topology to keep consistent, lattices and other ties
need no special care. The box is centred on 0, with half-sides of at most 1.
"""

from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import uncounted
from skot.geometry.spatial.tree import MAX_DEPTH, Lifted

WALL = -1
# A cut that is no deeper is rounding.
_GRAZE = 4e-15
_MORE_CORNERS, _MORE_FACES, _MORE_OUTPUT = -1, -2, -3


Plane = tuple[float, float, float, float, float]  # a normal, an offset, and the site beyond


class _Cell(NamedTuple):
    """Room for the cell being cut."""

    faces: Array  # the last is a spare
    sizes: Array
    planes: Array
    points: Array  # all corners again, one coordinate a row, so that tests on them vectorise
    stack: Array  # of tree nodes to visit


class Polygons(NamedTuple):
    """The faces of some cells. An empty cell has none."""

    corners: Array  # x, y, z, and the site across the edge to the next corner
    cells: Array
    neighbours: Array  # in space, the site across each face
    starts: Array  # of each polygon's corners, and the end of the last


def trace_cells(tree: Lifted, halves: Array, cells: slice) -> Polygons:
    n_corners = 16
    n_faces = 3 if len(halves) == 2 else 48
    room = (cells.stop - cells.start) * (8 if len(halves) == 2 else 100) + 32
    while True:
        corners = np.empty((room, 4))
        table = np.zeros((3, room // 3 + 2), np.int64)
        cell = _Cell(
            np.empty((n_faces, n_corners, 4)),
            np.empty(n_faces, np.int64),
            np.empty((n_faces, 5)),
            np.empty((3, n_faces * n_corners)),
            np.empty(MAX_DEPTH, np.int64),
        )
        count = _trace(tree, *_box(halves), cells.start, cells.stop, cell, corners, table)
        if count >= 0:
            starts = table[2, : count + 1]
            return Polygons(corners[: table[2, count]], table[0, :count], table[1, :count], starts)
        n_corners *= 4 if count == _MORE_CORNERS else 1
        n_faces *= 4 if count == _MORE_FACES else 1
        room *= 2 if count == _MORE_OUTPUT else 1


def _box(halves: Array) -> tuple[Array, Array]:
    """Return the box's polygons, and their planes as a normal, an offset and a neighbour."""
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    walls, planes = np.zeros((6, 4, 4)), np.zeros((6, 5))
    walls[..., 3] = planes[:, 4] = WALL
    if len(halves) == 2:
        walls[0, :, :2] = square * halves
        return walls[:1], planes[:1]
    for face in range(6):
        axis = face // 2
        sign = (-1) ** face
        walls[face, :, :3] = np.insert(square, axis, sign, axis=1) * halves
        planes[face, axis] = sign
        planes[face, 3] = halves[axis]
    return walls, planes


@uncounted
def _trace(
    tree: Lifted,
    walls: Array,
    wall_planes: Array,
    first: int,
    last: int,
    cell: _Cell,
    corners: Array,
    table: Array,
) -> int:
    """Return the number of polygons written, or a negative code for the array that is too small."""
    faces, sizes, planes, _, _ = cell
    count = 0
    for site in range(first, last):
        for face in range(len(walls)):
            sizes[face] = 4
            for k in range(5):
                planes[face, k] = wall_planes[face, k]
            for k in range(16):
                faces[face, k // 4, k % 4] = walls[face, k // 4, k % 4]
        n_faces = _carve(tree, site, cell, len(walls))
        if n_faces < 0:
            return n_faces
        for face in range(n_faces):
            start = table[2, count]
            if start + sizes[face] > len(corners):
                return _MORE_OUTPUT
            for corner in range(sizes[face]):
                for k in range(4):
                    corners[start + corner, k] = faces[face, corner, k]
            table[0, count] = site
            table[1, count] = planes[face, 4]
            table[2, count + 1] = start + sizes[face]
            count += 1
    return count


@uncounted
def _carve(tree: Lifted, site: int, cell: _Cell, n_faces: int) -> int:
    """Cut the cell by every site that takes one of its corners, nearer sites first."""
    sites, heights, spans, centres, halves, slopes, floors = tree
    faces, sizes, planes, points, stack = cell
    own = _vector(sites, site)
    n_points = _list_corners(cell, n_faces)
    size = 1
    stack[0] = 1
    while size:
        size -= 1
        node = stack[size]
        centre, half, slope = _vector(centres, node), _vector(halves, node), _vector(slopes, node)
        margin = floors[node] - heights[site] - _GRAZE
        reached = 0
        for point in range(n_points):
            gain = 0.0
            for k in range(3):
                x = 2 * points[k, point]
                gain += x * (centre[k] - own[k]) + abs(slope[k] - x) * half[k]
            reached += gain > margin
        if reached and 2 * node < len(spans):
            left, right = _vector(centres, 2 * node), _vector(centres, 2 * node + 1)
            lead = 0.0
            for k in range(3):
                lead += (own[k] - left[k]) ** 2 - (own[k] - right[k]) ** 2
            stack[size], stack[size + 1] = 2 * node + (lead <= 0), 2 * node + (lead > 0)
            size += 2
        elif reached:
            for j in range(spans[node, 0], spans[node, 1]):
                other = _vector(sites, j)
                offset = (heights[j] - heights[site]) / 2
                x, y, z = other[0] - own[0], other[1] - own[1], other[2] - own[2]
                limit = offset + _GRAZE * (abs(x) + abs(y) + abs(z))
                taken = 0
                for point in range(n_points):
                    taken += x * points[0, point] + y * points[1, point] + z * points[2, point] > limit
                if taken:
                    plane = (x, y, z, offset, float(j))
                    n_faces = _cut(faces, planes, sizes, n_faces, plane, sites.shape[1] == 3)
                    if n_faces <= 0:
                        return n_faces
                    n_points = _list_corners(cell, n_faces)
    return n_faces


@uncounted
def _vector(rows: Array, row: int) -> tuple[float, float, float]:
    return rows[row, 0], rows[row, 1], rows[row, 2] if rows.shape[1] == 3 else 0.0


@uncounted
def _list_corners(cell: _Cell, n_faces: int) -> int:
    count = 0
    for face in range(n_faces):
        for corner in range(cell.sizes[face]):
            for k in range(3):
                cell.points[k, count] = cell.faces[face, corner, k]
            count += 1
    return count


@uncounted
def _cut(faces: Array, planes: Array, sizes: Array, n_faces: int, plane: Plane, in_space: bool) -> int:
    """Keep the part of the cell below the plane, and return its number of faces."""
    if n_faces + 2 > len(faces):
        return _MORE_FACES
    for face in range(n_faces):
        sizes[face] = _clip(faces, face, sizes[face], plane)
    if in_space:
        _spread_square(faces, n_faces, plane)
        size = 4
        for face in range(n_faces):
            wall = planes[face, 0], planes[face, 1], planes[face, 2], planes[face, 3], planes[face, 4]
            size = _clip(faces, n_faces, size, wall)
        sizes[n_faces] = size
        for k in range(5):
            planes[n_faces, k] = plane[k]
        n_faces += 1
    for face in range(n_faces - 1, -1, -1):
        if sizes[face] < 0:
            return _MORE_CORNERS
        if sizes[face] < 3:
            n_faces -= 1
            sizes[face] = sizes[n_faces]
            _copy_polygon(faces, n_faces, face, sizes[face])
            for k in range(5):
                planes[face, k] = planes[n_faces, k]
    return n_faces


@uncounted
def _spread_square(faces: Array, face: int, plane: Plane) -> None:
    """Write a square that lies in the plane and covers its part of the box."""
    length = np.sqrt(plane[0] ** 2 + plane[1] ** 2 + plane[2] ** 2)
    normal = plane[0] / length, plane[1] / length, plane[2] / length
    x, y, z = normal
    u = (-y, x, 0.0) if abs(z) < 0.7 else (0.0, -z, y)
    v = y * u[2] - z * u[1], z * u[0] - x * u[2], x * u[1] - y * u[0]
    for corner in range(4):
        along_u = 3.0 if corner % 3 else -3.0
        along_v = 3.0 if corner > 1 else -3.0
        for k in range(3):
            faces[face, corner, k] = plane[3] / length * normal[k] + along_u * u[k] + along_v * v[k]


@uncounted
def _clip(faces: Array, face: int, size: int, plane: Plane) -> int:
    """Clip one polygon by way of the last, spare one. Return its size, which is negative if it overflows."""
    x, y, z, offset, neighbour = plane
    spare = len(faces) - 1
    count = 0
    above = False
    for corner in range(size):
        above |= x * faces[face, corner, 0] + y * faces[face, corner, 1] + z * faces[face, corner, 2] > offset
    if not above:
        return size
    there = x * faces[face, 0, 0] + y * faces[face, 0, 1] + z * faces[face, 0, 2] - offset
    for corner in range(size):
        if count + 2 > faces.shape[1]:
            return _MORE_CORNERS
        after = corner + 1 if corner + 1 < size else 0
        here = there
        there = x * faces[face, after, 0] + y * faces[face, after, 1] + z * faces[face, after, 2] - offset
        if here <= 0:
            for k in range(4):
                faces[spare, count, k] = faces[face, corner, k]
            count += 1
        if (here <= 0) != (there <= 0):
            share = here / (here - there)
            for k in range(3):
                edge = faces[face, after, k] - faces[face, corner, k]
                faces[spare, count, k] = faces[face, corner, k] + share * edge
            faces[spare, count, 3] = neighbour if here <= 0 else faces[face, corner, 3]
            count += 1
    _copy_polygon(faces, spare, face, count)
    return count


@uncounted
def _copy_polygon(faces: Array, origin: int, destination: int, size: int) -> None:
    for corner in range(size):
        for k in range(4):
            faces[destination, corner, k] = faces[origin, corner, k]
