"""Ground costs: a row at a time inside other kernels, or a block at a time through BLAS."""

import numpy as np

from skot._typing import Array
from skot.backends.compiled.intrinsics import smaller
from skot.backends.compiled.jit import frozen, vectorised
from skot.backends.protocol import CostRows, Formula

# Above this dimension a matrix product beats direct differences.
_MAX_DIRECT_DIMENSION = 8
# A squared distance below this share of |x|² + |y|² has lost too many digits to cancellation.
CANCELLATION = 1e-4

_STORED, _EUCLIDEAN, _CITYBLOCK = int(Formula.STORED), int(Formula.EUCLIDEAN), int(Formula.CITYBLOCK)


def block(rows: CostRows) -> Array:
    formula, left, right, _ = rows
    if formula == Formula.STORED:
        return left
    if _is_direct(rows):
        out = np.empty((len(left), right.shape[1]), left.dtype)
        _fill_block(*unpack(rows), out)
        return out
    out = left @ right
    if formula == Formula.COSINE:
        return np.clip(np.subtract(1, out, out=out), 0, 2, out=out)
    norms = np.einsum("kj,kj->j", right, right) if rows.norms is None else rows.norms
    _products_to_distances(left, right, norms, formula == Formula.EUCLIDEAN, out)
    return out


def unpack(rows: CostRows) -> tuple[int, Array, Array]:
    """Return the leading arguments of `cost_row`, typed alike for every formula so it compiles once."""
    formula, left, right, _ = rows
    if not _is_direct(rows):
        formula = Formula.STORED
        left = block(rows)
        right = np.empty((0, left.shape[1]), left.dtype)
    return int(formula), frozen(left), right


def _is_direct(rows: CostRows) -> bool:
    if rows.formula in (Formula.STORED, Formula.COSINE):
        return False
    return rows.formula == Formula.CITYBLOCK or len(rows.right) <= _MAX_DIRECT_DIMENSION


@vectorised
def cost_row(formula: int, left: Array, right: Array, i: int, buffer: Array) -> Array:
    """Return row i of the costs: in place if stored, else computed into `buffer`."""
    if formula == _STORED:
        return left[i]
    if formula == _CITYBLOCK:
        _cityblock_row(left[i], right, buffer)
    else:
        _squared_row(left[i], right, buffer)
    if formula == _EUCLIDEAN:
        for j in range(len(buffer)):
            buffer[j] = np.sqrt(buffer[j])
    return buffer


@vectorised
def _cityblock_row(x: Array, right: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = 0
    for k in range(len(x)):
        coordinate, y = x[k], right[k]
        for j in range(len(out)):
            out[j] += abs(coordinate - y[j])


@vectorised
def _squared_row(x: Array, right: Array, out: Array) -> None:
    # Two or three coordinates a pass: the loop is bound by its loads and stores.
    done = min(len(x), 2 + len(x) % 2)
    second = min(1, done - 1)
    third = done - 1
    x0 = x[0]
    x1 = x[second]
    x2 = x[third]
    y0 = right[0]
    y1 = right[second]
    y2 = right[third]
    if done == 1:
        for j in range(len(out)):
            out[j] = (x0 - y0[j]) ** 2
    elif done == 2:
        for j in range(len(out)):
            out[j] = (x0 - y0[j]) ** 2 + (x1 - y1[j]) ** 2
    else:
        for j in range(len(out)):
            out[j] = (x0 - y0[j]) ** 2 + (x1 - y1[j]) ** 2 + (x2 - y2[j]) ** 2
    for k in range(done, len(x), 2):
        x0 = x[k]
        x1 = x[k + 1]
        y0 = right[k]
        y1 = right[k + 1]
        for j in range(len(out)):
            out[j] += (x0 - y0[j]) ** 2 + (x1 - y1[j]) ** 2


@vectorised
def _fill_block(formula: int, left: Array, right: Array, out: Array) -> None:
    for i in range(len(left)):
        cost_row(formula, left, right, i, out[i])


@vectorised
def _products_to_distances(left: Array, right: Array, norms: Array, take_root: bool, out: Array) -> None:
    """Turn x·y into |x - y|², going back to the coordinates wherever the expansion cancels."""
    d, m = right.shape
    share = out.dtype.type(CANCELLATION)
    for i in range(len(left)):
        x, row = left[i], out[i]
        norm = out.dtype.type(0)
        for k in range(d):
            norm += x[k] * x[k]
        least = out.dtype.type(0)
        for j in range(m):
            row[j] = norm + norms[j] - (row[j] + row[j])
            least = smaller(least, row[j] - share * (norm + norms[j]))
        for j in range(m if least < 0 else 0):
            if row[j] < share * (norm + norms[j]):
                row[j] = 0
                for k in range(d):
                    row[j] += (x[k] - right[k, j]) ** 2
        for j in range(m if take_root else 0):
            row[j] = np.sqrt(row[j])
