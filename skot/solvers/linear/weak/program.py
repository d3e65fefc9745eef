"""Weak transport along listed arcs: a quadratic program, by Mehrotra's interior-point method.

The unknowns are the shares in which each row uses its arcs. Rows meet only in the columns' constraints, so a
Newton step inverts a small block for each row, and then solves one system over the columns.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skot._typing import Array
from skot.numerics.stopping import Patience

_MAX_STEPS, _PATIENCE = 60, 10
_TO_BOUNDARY = 0.99
_TRUSTED = 3.0  # times its length, up to which the predictor's step is corrected for
# These keep the blocks and the columns' system invertible where the optimum is not unique.
_BLOCK_RIDGE, _COLUMN_RIDGE = 1e-10, 1e-13


class Solved(NamedTuple):
    shares: Array
    g: Array
    slacks: Array  # each arc's reduced cost


class WeakProgram:
    """Minimise `Σ a_i |X_i - Σ_j shares_ij Y_j|²`. Arcs come by row, and masses are positive with total 1."""

    def __init__(self, X: Array, Y: Array, a: Array, b: Array, rows: Array, columns: Array) -> None:
        self.a, self.b = a, b
        self.rows, self.columns = rows, columns
        lengths = np.bincount(rows)
        self.starts = np.cumsum(lengths) - lengths
        # Rows with equally many arcs are stacked.
        self.stacks = [self.starts[lengths == k, None] + np.arange(k) for k in np.unique(lengths)]
        self.hessians = []
        self.slopes = np.empty(len(rows))
        for arcs in self.stacks:
            # About each row's own targets, the terms keep their digits however far it lies from them.
            centres = Y[columns[arcs]].mean(axis=1, keepdims=True)
            offsets = Y[columns[arcs]] - centres
            self.hessians.append(2 * offsets @ offsets.mT)
            self.slopes[arcs] = 2 * np.vecdot(offsets, centres - X[rows[arcs[:, :1]]])
        places = [columns[arcs][:, :, None] * len(b) + columns[arcs][:, None] for arcs in self.stacks]
        self.places = np.concatenate([one.ravel() for one in places])

    def solve(self, tol: float) -> Solved:
        """Go on until the duality gap and the columns' error are within `tol`, or as near as they get."""
        masses = self.a[self.rows]
        usual = np.minimum(self.b[self.columns] / masses, 1)
        shares = usual = usual / self.row_sums(usual)
        # These slacks meet the dual constraints, and are far enough from 0 for long first steps.
        slacks = self._gradient(shares)
        slacks -= np.minimum.reduceat(slacks, self.starts)[self.rows]
        slacks += masses @ (shares * slacks) + tol**0.25
        g = np.zeros(len(self.b))
        best, least = Solved(shares, g, slacks), np.inf
        patience = Patience(np.inf, _PATIENCE)
        for _ in range(_MAX_STEPS):
            reduced = self._gradient(shares) - g[self.columns]
            reduced -= self.row_sums(shares * (reduced - slacks))
            lack = self.b - self.column_sums(shares)
            gap = float(masses @ (shares * slacks + usual * np.abs(reduced - slacks)))
            if (miss := max(gap, np.abs(lack).sum())) < least:
                best, least = Solved(shares, g, slacks), miss
            patience.record(miss)
            if miss <= tol or patience.has_run_out:
                break
            try:
                newton = _Newton(self, shares, slacks, lack)
            except linalg.LinAlgError:
                break
            d_shares, _, d_slacks, length = newton.step(reduced, 0.0)
            barrier = masses @ (shares * slacks)
            predicted = masses @ ((shares + length * d_shares) * (slacks + length * d_slacks))
            products = (predicted / barrier) ** 2 * barrier * usual
            products -= min(_TRUSTED * length, 1) * d_shares * d_slacks
            d_shares, d_g, d_slacks, length = newton.step(reduced, products)
            shares = shares + length * d_shares
            shares /= self.row_sums(shares)
            slacks = slacks + length * d_slacks
            g = g + length * d_g
        return best

    def _gradient(self, shares: Array) -> Array:
        return self.times(self.hessians, shares) + self.slopes

    def row_sums(self, values: Array) -> Array:
        """Return, for each arc, the sum over its row."""
        return np.add.reduceat(values, self.starts)[self.rows]

    def column_sums(self, shares: Array) -> Array:
        return np.bincount(self.columns, self.a[self.rows] * shares, len(self.b))

    def times(self, blocks: list[Array], values: Array) -> Array:
        out = np.empty(len(values))
        for arcs, block in zip(self.stacks, blocks, strict=True):
            out[arcs] = (block @ values[arcs, None])[..., 0]
        return out


class _Newton:
    """The factorised system at one point, which serves both the predictor and the corrector."""

    def __init__(self, program: WeakProgram, shares: Array, slacks: Array, lack: Array) -> None:
        self.program, self.shares, self.slacks, self.lack = program, shares, slacks, lack
        curvatures = slacks / shares + _BLOCK_RIDGE
        self.inverses = list(
            map(_inverse_on_zero_sums, program.hessians, (curvatures[one] for one in program.stacks))
        )
        blocks = zip(program.stacks, self.inverses, strict=True)
        entries = [(program.a[program.rows[arcs[:, :1, None]]] * inverse).ravel() for arcs, inverse in blocks]
        m = len(lack)
        system = np.bincount(program.places, np.concatenate(entries), m * m).reshape(m, m)
        diagonal = system.diagonal().copy()
        for ridge in _COLUMN_RIDGE * 1e3 ** np.arange(4):
            np.fill_diagonal(system, diagonal + ridge * (np.abs(diagonal) + program.b))
            factor, failed = linalg.lapack.dpotrf(system.T, lower=True, clean=False)
            if not failed:
                self.factor = factor
                return
        raise linalg.LinAlgError

    def step(self, reduced: Array, products: Array | float) -> tuple[Array, Array, Array, float]:
        """Aim at these products of shares and slacks. Return the changes, and how far they can go."""
        program = self.program
        forces = products / self.shares - reduced
        forces -= program.row_sums(self.shares * forces)
        lack = self.lack - program.column_sums(program.times(self.inverses, forces))
        d_g = linalg.cho_solve((self.factor, True), lack - program.b * lack.sum(), check_finite=False)
        d_g -= program.b @ d_g
        d_shares = program.times(self.inverses, forces + d_g[program.columns])
        d_slacks = (products - self.slacks * d_shares) / self.shares - self.slacks
        steepest = max(np.max(-d_shares / self.shares), np.max(-d_slacks / self.slacks))
        return d_shares, d_g, d_slacks, _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)


def _inverse_on_zero_sums(hessians: Array, curvatures: Array) -> Array:
    """Invert each block, with its barrier's curvatures added, among the steps that keep the row's sum."""
    count, k = curvatures.shape
    diagonal = np.arange(k)
    scales = (hessians[:, diagonal, diagonal] + curvatures) ** -0.5
    products = scales[:, :, None] * scales[:, None]
    # With a unit diagonal, the arcs of a light column keep their digits.
    bordered = np.zeros((count, k + 1, k + 1))
    bordered[:, :k, :k] = hessians * products
    bordered[:, diagonal, diagonal] = 1
    bordered[:, :k, k] = bordered[:, k, :k] = scales / scales.max(axis=1, keepdims=True)
    inverses = np.linalg.inv(bordered)[:, :k, :k]
    return (inverses + inverses.mT) * (products / 2)
