from typing import Any

import numpy as np

from skot._typing import Array
from skot._validation import check_count, check_magnitude, check_number, check_optional_count, generator
from skot.estimators.common.domains import Domains
from skot.estimators.mappings.base import Mapping
from skot.geometry.spread import draw_by_weight
from skot.measures.distinct import merge_equal_rows
from skot.solvers.dynamic.sliced_flow import fit_flow, follow

_MAX_DIRECTIONS = 64


class SlicedMapping(Mapping):
    """An invertible map that matches quantiles along one random frame after another, for millions of rows.

    This is the gradient flow of the sliced Wasserstein distance (Peyré and Cuturi, *Computational Optimal
    Transport*, equation 10.15), stored step by step. Its images follow the target closely, but it is only
    near to the map of least cost. It suits few features, such as colours: with few rows for each, it fits
    their noise, magnifies small changes in them, and spreads new rows too widely. `inverse_transform` undoes
    it, except where a target with few distinct values has drawn rows together. Labels are not used.

    Parameters
    ----------
    n_steps : int, default=60
    step : float in (0, 1], default=0.5
        How much of the way each step goes. Shorter steps take a more direct path, and must be more.
    n_projections : int, default=None
        The orthogonal directions of a step: by default one for each feature, up to 64.
    n_quantiles : int, default=128
        The knots of each one-dimensional map; at most twice the root of the number of distinct source
        rows, since more would fit their noise. A few are added in the tails, and beside wide gaps.
        A far tail is kept if it holds `0.5 / n_quantiles` of the mass, and else taken for outliers.
    max_samples : int or None, default=50_000
        Each domain is learned from at most so many of its rows, drawn by weight.
    reference, n_reference
        As in `BarycentricMapping`.
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    X_target_, target_weight_ : ndarray
        The distinct target rows that it learned from, and their weights.
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import SlicedMapping
    >>> SlicedMapping().fit([[0], [1], [2]], X_target=[[10], [12], [20]]).transform([[1], [1.5]]).round(3)
    array([[12.],
           [16.]])
    """

    def __init__(
        self,
        n_steps: int = 60,
        *,
        step: float = 0.5,
        n_projections: int | None = None,
        n_quantiles: int = 128,
        max_samples: int | None = 50_000,
        reference: str | None = None,
        n_reference: int = 1024,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_steps = n_steps
        self.step = step
        self.n_projections = n_projections
        self.n_quantiles = n_quantiles
        self.max_samples = max_samples
        self.reference = reference
        self.n_reference = n_reference
        self.random_state = random_state
        self.verbose = verbose

    def _rows_to_read(self) -> int | None:
        return check_optional_count(self.max_samples, "max_samples")

    def _fit(self, domains: Domains | None) -> None:
        n_steps, count = check_count(self.n_steps, "n_steps"), check_count(self.n_quantiles, "n_quantiles")
        step = check_number(self.step, "step", positive=True, at_most=1)
        rng = generator(self.random_state)
        width = check_optional_count(self.n_projections, "n_projections") or _MAX_DIRECTIONS
        limit = check_optional_count(self.max_samples, "max_samples")
        self.n_iter_ = n_steps
        self.X_target_ = None
        self.target_weight_ = None
        if domains is not None:
            X, a = _sample(domains.X, domains.a, "X", limit, rng)
            Y, b = _sample(domains.Y, domains.b, "X_target", limit, rng)
            shape = n_steps, min(width, X.shape[1]), count
            self._flow = fit_flow(X, a, Y, b, shape, step, rng)
            self.X_target_ = Y
            self.target_weight_ = b

    def _move(self, rows: Array, inverse: bool) -> Array:
        return follow(self._flow, rows, inverse)


def _sample(
    rows: Array, weights: Array, name: str, limit: int | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    check_magnitude(rows, name)
    chosen, shares = draw_by_weight(weights, limit, rng)
    return merge_equal_rows(rows[chosen].astype(np.float64), shares)[:2]
