"""Affine moves from a source to a target. Each is the optimal map between Gaussians of some family."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skot._typing import Array
from skot.metrics.shift.samples import Sample
from skot.metrics.shift.significance import log_variance_ratios, unshifted_columns
from skot.metrics.shift.space import Space
from skot.solvers.closed_form.gaussian import fit_gaussian, gaussian_map

STAY = "stay"
TRANSLATE = "translate"
RESCALE = "rescale"
RESHAPE = "reshape"
# Covariances are drawn halfway to a sphere, so that directions of little variance are only translated.
_SHRINKAGE = 0.5


class Move(NamedTuple):
    """Centres rows, multiplies their columns by `ratios`, adds a term of low rank, and centres them anew."""

    source_mean: Any = 0.0
    target_mean: Any = 0.0
    ratios: Any = 1.0
    encoder: Any = None
    matrix: Any = None
    decoder: Any = None

    def forward(self, rows: Array) -> Array:
        centred = (rows - self.source_mean) * self.ratios
        if self.matrix is not None:
            centred += centred @ self.encoder @ (self.matrix - np.eye(len(self.matrix))) @ self.decoder
        return centred + self.target_mean

    def backward(self, rows: Array) -> Array:
        inverse = None if self.matrix is None else np.linalg.inv(self.matrix)
        means = self.target_mean, self.source_mean
        undoing = Move(*means, 1 / self.ratios, self.encoder, inverse, self.decoder)
        return undoing.forward(rows)


def blended(moves: Sequence[tuple[float, Sequence[Any]]], rows: Array, inverse: bool = False) -> Array:
    """Move rows by a weighted mean of displacements. Fitted estimators store their moves as plain tuples."""
    apply = Move.backward if inverse else Move.forward
    return rows + sum(weight * (apply(Move(*move), rows) - rows) for weight, move in moves)


class Support(NamedTuple):
    """What both domains show of each column, which a move must respect for trees and models of counts."""

    is_non_negative: Array
    is_held: Array

    @classmethod
    def of(cls, X: Array, Y: Array, is_held: Array | bool = False) -> "Support":
        """A column with two values in all is an indicator, however it was scaled, and is held too."""
        low = np.minimum(X.min(axis=0), Y.min(axis=0))
        high = np.maximum(X.max(axis=0), Y.max(axis=0))
        is_binary = np.all([((rows == low) | (rows == high)).all(axis=0) for rows in (X, Y)], axis=0)
        varies = (np.ptp(X, axis=0) > 0) | (np.ptp(Y, axis=0) > 0)
        return cls(low >= 0, (is_binary & varies) | is_held)

    def confine(self, moved: Array, rows: Array) -> Array:
        """Keep columns non-negative where the rows were so, and held ones as they were."""
        moved = np.where(self.is_non_negative, np.maximum(moved, np.minimum(rows, 0)), moved)
        return np.where(self.is_held, rows, moved)


def fit_move(kind: str, source: Sample, target: Sample, space: Space) -> Move:
    if kind == STAY:
        return Move()
    moves = ~unshifted_columns(source, target)
    target_mean = np.where(moves, target.mean, source.mean)
    if kind == RESCALE:
        return Move(source.mean, target_mean, _column_ratios(source, target, moves))
    if kind == RESHAPE and moves.all():
        return _gaussian_move(source, target, space)
    return Move(source.mean, target_mean)


def _gaussian_move(source: Sample, target: Sample, space: Space) -> Move:
    before, after = (fit_gaussian(space.embed(one.rows), one.weights, _SHRINKAGE) for one in (source, target))
    if not (len(before.axes) and len(after.axes)):
        return Move(source.mean, target.mean)
    ratio = np.linalg.norm(after.deviations) / np.linalg.norm(before.deviations)
    axes = np.eye(len(space.scales)) if space.axes is None else space.axes
    units = np.divide(1, space.scales, out=np.zeros_like(space.scales), where=space.scales > 0)
    matrix = gaussian_map(before, after).T / ratio
    return Move(source.mean, target.mean, ratio, space.scales[:, None] * axes, matrix, axes.T * units)


def _column_ratios(source: Sample, target: Sample, moves: Array) -> Array:
    """Return the ratios of the columns' deviations, drawn towards a common one as far as they are noise."""
    ratios = np.ones(source.rows.shape[1])
    varies = moves & (source.variances > 0) & (target.variances > 0)
    if not varies.any():
        return ratios
    logs, noise = (part[varies] for part in log_variance_ratios(source, target))
    common = np.average(logs, weights=1 / noise)
    signal = max(np.average((logs - common) ** 2 - noise, weights=1 / noise), 0)
    ratios[varies] = np.exp((common + (logs - common) * signal / (signal + noise)) / 2)
    return ratios
