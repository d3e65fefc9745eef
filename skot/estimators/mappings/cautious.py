"""A cautious `BarycentricMapping`: the affine move that a diagnosis warrants, refined by a plan."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skot._typing import Array
from skot._validation import check_magnitude
from skot.backends.jobs import bounded_slices
from skot.estimators.common.domains import Domains
from skot.estimators.common.sampling import draw_rows
from skot.geometry import PointCloud
from skot.geometry.reg_unit import points_spread
from skot.geometry.within_classes import UNLABELLED
from skot.measures.labels import encode_both
from skot.metrics.shift.diagnosis import CHANCE_MISFIT, Diagnosis, Side, diagnose
from skot.metrics.shift.labelling import label_target
from skot.metrics.shift.moves import Support, blended
from skot.metrics.shift.samples import classes_or_bins, column_variances
from skot.metrics.shift.shares import hedged
from skot.metrics.shift.space import Space, class_agreement
from skot.solvers.linear.out_of_sample import interpolate, mean_images
from skot.solvers.linear.transport import Transport

_MAX_SAMPLES = 2000
# What a move between classes costs, in spreads.
_LABEL_COST = 4.0
_SHARPENING = 3  # the power of the estimated class probabilities
# Shares that differ by this much, in total variation, are not alike at all.
_CHANGED_SHARES = 0.25


class CautiousMap(NamedTuple):
    moves: list[Any]
    support: tuple
    space: tuple
    knots: Any = None  # the source rows after the affine move, in that space
    displacements: Any = None  # by which the plan refines them

    def move(self, rows: Array, inverse: bool, backend: str) -> Array:
        check_magnitude(rows, "X")
        images = np.empty_like(rows)
        for run in bounded_slices(*rows.shape):
            images[run] = self._move_run(rows[run], inverse, backend)
        return images

    def _move_run(self, rows: Array, inverse: bool, backend: str) -> Array:
        moved = rows.astype(np.float64) if inverse else blended(self.moves, rows.astype(np.float64))
        if self.knots is not None:
            space = Space(*self.space)
            knots = self.knots + space.embed(space.centre + self.displacements) if inverse else self.knots
            refinement = interpolate(space.embed(moved), knots, self.displacements, backend)
            moved += -refinement if inverse else refinement
        moved = blended(self.moves, moved, inverse=True) if inverse else moved
        return Support(*self.support).confine(moved, rows)

    def spread(self, values: Array, landmarks: Array, rows: Array, backend: str) -> Array:
        """Interpolate, at any target rows, a table of values that belong to some of them."""
        embed = Space(*self.space).embed
        knots = embed(rows[landmarks])
        runs = bounded_slices(*rows.shape)
        return np.vstack([interpolate(embed(rows[run]), knots, values, backend) for run in runs])


class Caution:
    """Diagnoses the shift, and poses the transport `problem` that remains after the affine move.

    `strength`, from 0 to 1, is how far its plan should be followed. With `keeps_columns` the problem is in
    the user's own columns, to which a metric or a parameter in cost units refers. The problem is between
    `landmarks`: the positions of about `limit` rows of each domain, or of all.
    """

    def __init__(
        self, domains: Domains, limit: int | None, rng: np.random.Generator, keeps_columns: bool
    ) -> None:
        check_magnitude(domains.X, "X")
        check_magnitude(domains.Y, "X_target")
        classes, known, is_regression = _source_classes(domains)
        source = Side(domains.X, domains.a * (classes != UNLABELLED), np.maximum(classes, 0))
        target = Side(domains.Y, domains.b, known)
        self._diagnosis = diagnose(
            source, target, _MAX_SAMPLES, rng, is_regression=is_regression, use_units=False
        )
        self._support = tuple(Support.of(domains.X, domains.Y))
        self.strength = float(domains.b @ (known != UNLABELLED))
        self._all_classes = classes
        self._ratios = np.ones(classes.max() + 2)  # of each class's weight; the last is for `UNLABELLED`
        rows, a = draw_rows(domains.a, classes, limit, rng)
        columns, b = draw_rows(domains.b, known, limit, rng)
        self.landmarks = rows, columns
        self._source = domains.X
        self._domains = domains = domains.between(rows, a, columns, b)
        self._moved = blended(self._diagnosis.moves, domains.X.astype(np.float64))
        space = self._diagnosis.space
        X, Y = space.embed(self._moved), space.embed(domains.Y)
        if self._diagnosis.is_shifted:
            X, Y, a = self._with_classes(X, Y, classes[rows], is_regression)
        if keeps_columns:
            X, Y = self._moved, domains.Y
        self.problem = replace(domains, X=X, Y=Y, a=a)

    def _with_classes(
        self, X: Array, Y: Array, classes: Array, is_regression: bool
    ) -> tuple[Array, Array, Array]:
        """Set the strength, give the source the target's shares, and add the classes as coordinates."""
        diagnosis = self._diagnosis
        b = self._domains.b
        source, target = diagnosis.source, diagnosis.target
        shares = diagnosis.shares
        probabilities = None
        if len(shares) > 1 and not is_regression:
            probabilities = label_target(diagnosis) ** _SHARPENING
            probabilities /= probabilities.sum(axis=1, keepdims=True)
            shares = hedged(target.weights @ probabilities, source)
        self.strength = max(self.strength, _strength(diagnosis, shares, is_regression))
        self._ratios[diagnosis.present] = shares / source.shares
        a = self.reweighted(self._domains.a, self.landmarks[0])
        if probabilities is None:
            return X, Y, a
        indicators = classes[:, None] == diagnosis.present
        height = np.sqrt(_LABEL_COST * points_spread(X, Y, a, b) / 2)
        probabilities = interpolate(Y, diagnosis.space.embed(target.rows), probabilities, "auto")
        return np.hstack([X, height * indicators]), np.hstack([Y, height * probabilities]), a

    def reweighted(self, a: Array, rows: Array | slice) -> Array:
        """Give these source rows, whose weights were `a`, the target's class shares."""
        a = a * self._ratios[self._all_classes[rows]]
        return a / a.sum()

    def nearest_landmarks(self) -> Array:
        """Return the landmark that stands for each source row: the nearest of its class, if that has one."""
        rows = self.landmarks[0]
        embed = self._diagnosis.space.embed
        knots = embed(self._source[rows])
        nearest = np.empty(len(self._source), np.int64)
        for label in np.unique(self._all_classes):
            members = np.flatnonzero(self._all_classes == label)
            is_kin = self._all_classes[rows] == label
            kin = np.flatnonzero(is_kin) if is_kin.any() else np.arange(len(rows))
            for run in bounded_slices(len(members), self._source.shape[1]):
                cloud = PointCloud(embed(self._source[members[run]]), knots[kin])
                nearest[members[run]] = kin[cloud.nearest(1).columns]
        nearest[rows] = np.arange(len(rows))
        return nearest

    def refined_by(self, transport: Transport, itself: Transport | None) -> CautiousMap:
        """`itself` is the plan from the source to itself, or None if that would leave each row in place."""
        Y = self._domains.Y.astype(np.float64)
        a, b = self.problem.a, self._domains.b
        space = self._diagnosis.space
        moved = self._moved
        affine = CautiousMap(self._diagnosis.plain_moves, self._support, tuple(space))
        if not self.strength:
            return affine
        origins = moved if itself is None else _images(itself, moved, moved)
        refined = moved + self.strength * (_images(transport, Y, origins) - origins)
        # In many dimensions debiasing leaves some shrinking, so each column is given back its spread.
        floors = np.sqrt(np.minimum(column_variances(moved, a), column_variances(Y, b)))
        deviations = np.sqrt(column_variances(refined, a))
        factors = np.divide(floors, deviations, out=np.ones_like(floors), where=deviations > 0)
        refined += (refined - a @ refined) * np.maximum(factors - 1, 0)
        knots, displacements, _ = mean_images(space.embed(moved), a, a[:, None] * (refined - moved))
        return affine._replace(knots=knots, displacements=displacements)


def _strength(diagnosis: Diagnosis, shares: Array, is_regression: bool) -> float:
    """Follow the plan where the affine move has left something, and classes tell where the rows belong."""
    source = diagnosis.source
    misfit = sum(weight * one.evidence.misfit for weight, one in diagnosis.leading)
    unexplained = misfit**2 / (misfit**2 + CHANCE_MISFIT**2)
    if len(shares) == 1:
        return unexplained
    drift = diagnosis.drift
    after_drift = drift * unexplained * class_agreement(diagnosis.space.embed(source.rows), source.classes)
    if is_regression:
        return after_drift
    # Many classes that keep their shares are unlikely to be mislabelled wholesale. Two may well be.
    likeness = max(1 - source.change_to(shares) / _CHANGED_SHARES, 0)
    return max(after_drift, min(2 * likeness * source.plurality, 1) * (1 - drift + drift * unexplained))


def _images(transport: Transport, targets: Array, otherwise: Array) -> Array:
    sent = transport.marginals[0][:, None]
    return np.divide(transport.apply(targets), sent, out=otherwise.copy(), where=sent > 0)


def _source_classes(domains: Domains) -> tuple[Array, Array, bool]:
    """Return the classes of both domains, and whether they are bins of a response.

    A step in a pipeline cannot know what is predicted after it, so it goes by `y`.
    """
    y = domains.y
    unknown = np.full(len(domains.Y), UNLABELLED)
    classes: Array | None
    if y is not None and domains.y_target is not None:
        classes, unknown = encode_both(y, domains.y_target)
        is_regression = False
    else:
        classes, is_regression = (None, False) if y is None else classes_or_bins(y)
    if classes is None or not domains.a[classes != UNLABELLED].any():
        return np.zeros(len(domains.X), int), np.full(len(domains.Y), UNLABELLED), False
    return classes, unknown, is_regression
