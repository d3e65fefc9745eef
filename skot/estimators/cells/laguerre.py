from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils.validation import check_is_fitted

from skot._frames import column_names, row_labels
from skot._labels import aligned
from skot._memory import require_room
from skot._progress import counting, reports_fit
from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_number, check_optional_count, draw_seed
from skot._warnings import warn, warn_unconverged
from skot.estimators.cells import checks
from skot.estimators.cells.base import CellEstimator
from skot.estimators.common.checks import check_sample_weight
from skot.geometry.base import fold_weights
from skot.geometry.metrics import unit_rows
from skot.measures.distinct import merge_equal_rows
from skot.solvers.linear.dispatch import warn_if_short
from skot.solvers.linear.options import Options
from skot.solvers.linear.transport import Transport
from skot.solvers.semidiscrete.density import check_bounds, read_density
from skot.solvers.semidiscrete.frame import cell_corners
from skot.solvers.semidiscrete.newton import solve_density
from skot.solvers.semidiscrete.partition import assign, emptying_potentials
from skot.solvers.semidiscrete.sample import solve_sample
from skot.solvers.semidiscrete.sites import choose_sites
from skot.solvers.semidiscrete.stream import START_ROWS, Cells, Progress

_DENSITY_TOL = 1e-9
_DRAWN_TOL = 0.15  # drawn points measure the masses only roughly


class LaguerreAssignment(OneToOneFeatureMixin, CellEstimator):
    """Split space among sites so that each cell holds a set share of the mass, at least cost.

    This is semi-discrete optimal transport (Peyré and Cuturi, *Computational Optimal Transport*, chapter 5).
    A point x belongs to the site j of least `metric(x, sites_[j]) - potentials_[j]`. Fit it on a sample
    with `fit`, on a stream with `partial_fit`, or on a density with `fit_density`.

    Parameters
    ----------
    sites : array-like of shape (n_cells, n_features), default=None
        Distinct points, which may lie anywhere. By default, the centres of a rough k-means of the data.
    capacities : array-like of shape (n_cells,), default=None
        The cells' shares, normalised to sum to 1; equal by default. A zero gives an empty cell.
    reg : float, default=0.0
        Regularisation without units. Above 0, cells overlap: `predict_proba` meets the capacities, and
        `predict` is the likeliest cell.
    metric : str or callable, default="sqeuclidean"
        The cost from a point to a site, as in `skot.geometry.PointCloud`. "haversine" takes latitude and
        longitude in radians. Only the default has polygons for cells, and exact cells of a density.
    metric_params : dict, default=None
        Keyword arguments of the metric.
    n_cells : int, default=None
        How many sites to choose: by default as many as there are capacities, or else up to 8.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    tol : float, default=None
        The L1 error of the masses: as in `skot.solve` for samples, and 1e-9 for exact cells of a density.
        Where `fit_density` must draw points, it warns above this, or by default above 0.15.
    max_iter : int, default=None
        A cap on the solver's iterations.
    step : float, default=1.0
        Scales the steps of `partial_fit`.
    n_draws : int, default=None
        How many points `fit_density` draws where it cannot integrate exactly.
    random_state : int, RandomState or None, default=0
        Seeds the choice of sites, the draws, and the order of rows within a batch.
    verbose : bool, default=False

    Attributes
    ----------
    sites_ : ndarray of shape (n_cells, n_features)
    capacities_, potentials_ : ndarray of shape (n_cells,)
    cell_masses_ : ndarray of shape (n_cells,)
        The share that each cell gets. On a sample these are the plan's, which may split a row, so `predict`
        meets them to within one row. From a stream or from draws, they are estimated on rows not yet learned.
    mass_error_ : float
        Their L1 distance from `capacities_`.
    cost_ : float
        The mean cost to the assigned site.
    cells_ : list of ndarrays of shape (n_corners, n_features)
        In up to three dimensions, each cell's corners within `bounds_`; anticlockwise in the plane.
    bounds_ : ndarray of shape (n_features, 2)
        The density's box, or the one around the rows seen.
    epsilon_ : float
    transport_ : Transport
        The problem that `fit` solved; None after the other methods.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import LaguerreAssignment
    >>> cells = LaguerreAssignment([[0, 0], [1, 0]], capacities=[1, 3])
    >>> cells = cells.fit_density(bounds=[(0, 1), (0, 1)])
    >>> cells.predict([[0.24, 0.5], [0.26, 0.5]])
    array([0, 1])
    """

    def __init__(
        self,
        sites: ArrayLike = None,
        capacities: ArrayLike = None,
        reg: float = 0.0,
        *,
        metric: Metric = "sqeuclidean",
        metric_params: dict[str, Any] | None = None,
        n_cells: int | None = None,
        epsilon: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        step: float = 1.0,
        n_draws: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.sites = sites
        self.capacities = capacities
        self.reg = reg
        self.metric = metric
        self.metric_params = metric_params
        self.n_cells = n_cells
        self.epsilon = epsilon
        self.tol = tol
        self.max_iter = max_iter
        self.step = step
        self.n_draws = n_draws
        self.random_state = random_state
        self.verbose = verbose

    @reports_fit
    def fit(self, X: ArrayLike, y: ArrayLike = None, sample_weight: ArrayLike = None) -> Self:
        """Find the cells that share out the rows of `X`, or their `sample_weight`. `y` is ignored."""
        rows = self._check_input(X, reset=True)
        weights = check_sample_weight(sample_weight, rows)
        cells = self._place_sites(rows, weights)
        a = weights / weights.sum()
        cloud = self._cost.cloud(rows, self.sites_)
        with counting("passes"):
            transport, found = solve_sample(cloud, a, self.capacities_, cells.options)
        warn_if_short(transport, cells.options)
        self._store(cells.resume(found, transport.epsilon, rows, weights, len(rows)), transport)
        if transport.converged and transport.epsilon == 0:
            self._warn_of_ties(rows, a)
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike = None, sample_weight: ArrayLike = None) -> Self:
        """Learn from one more batch of a stream, by averaged SGD. The first batch fixes sites and epsilon."""
        is_first = not self.__sklearn_is_fitted__()
        rows = self._check_input(X, reset=is_first)
        weights = check_sample_weight(sample_weight, rows)
        if is_first:
            self._store(self._place_sites(rows, weights, is_sample_whole=False).start(rows, weights))
        else:
            self._store(self._cells().advance(self._progress, rows, weights))
        return self

    @reports_fit
    def fit_density(self, density: Any = None, *, bounds: ArrayLike = None) -> Self:
        """Find the cells that share out a density.

        At `reg=0`, under the default metric, they are exact in one and two dimensions, and for a uniform box
        in three. Otherwise they are fitted to drawn points, and `mass_error_` is measured on fresh ones.

        Parameters
        ----------
        density : array-like, callable or distribution, default=None
            None is uniform. An array is an image that fills the box, with axis k along feature k, as
            `numpy.histogramdd` gives. A sampler is `density(n)` or `density(n, rng)`, which returns n rows,
            or anything with SciPy's `rvs`.
        bounds : array-like of shape (n_features, 2)
            `[(low, high), ...]`. A sampler needs none; with them, its draws outside are dropped.

        Returns
        -------
        self
        """
        box = None if bounds is None and checks.is_sampler(density) else check_bounds(bounds)
        rng = np.random.default_rng(draw_seed(self.random_state))
        known = None if box is None or checks.is_sampler(density) else read_density(density, box)
        draw = checks.check_sampler(density, box, rng) if known is None else partial(known.draw, rng=rng)
        n_chosen = self._wanted_cells() if self.sites is None else 0
        rows = draw(max(16 * n_chosen, 1024))
        self._take_columns_from_sites(rows.shape[1])
        cells = self._place_sites(rows, np.ones(len(rows)))
        if (
            known is not None
            and known.has_exact_cells
            and self._cost.is_squared
            and not cells.options.is_entropic
        ):
            tol = self.tol or _DENSITY_TOL
            advice = "Raise max_iter or tol; sites that nearly coincide or lie far off limit the precision."
            found = solve_density(known, cells.sites, cells.capacities, tol, self.max_iter)
            progress = cells.resume(found, 0.0, rows, np.ones(len(rows)), START_ROWS * len(cells.sites))
        else:
            tol = self.tol or _DRAWN_TOL
            advice = "These cells were fitted to drawn points: raise n_draws or tol."
            n_draws = check_optional_count(self.n_draws, "n_draws")
            progress = cells.from_draws(draw, n_draws, evenly_spread=known is not None)
        self._store(progress if box is None else {**progress, "bounds": box})
        if not self.mass_error_ <= tol:
            warn_unconverged(
                f"The cells miss their capacities by {self.mass_error_:.3g}, above tol={tol:g}. {advice}"
            )
        return self

    def _wanted_cells(self) -> int:
        return checks.count_cells(None, self.capacities, self.n_cells, np.inf)

    def _take_columns_from_sites(self, width: int) -> None:
        self.n_features_in_ = width
        if (names := column_names(self.sites)) is not None:
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _place_sites(self, rows: Array, weights: Array, is_sample_whole: bool = True) -> Cells:
        if self.__sklearn_is_fitted__():
            del self.potentials_  # Should this fit fail, the old ones would not suit the new sites.
        self._seed = draw_seed(self.random_state)
        self._settle_metric(rows)
        if self.sites is None:
            distinct, shares, _ = merge_equal_rows(rows.astype(np.float64), weights)
            wanted = self.n_cells if is_sample_whole else self._wanted_cells()
            count = checks.count_cells(None, self.capacities, wanted, len(distinct))
            self.sites_ = choose_sites(distinct, shares, count, self._seed, self._cost)
        else:
            names = getattr(self, "feature_names_in_", None)
            self.sites_ = checks.check_sites(self.sites, "sites", names, rows.shape[1])
            count = checks.count_cells(self.sites_, self.capacities, self.n_cells, np.inf)
        capacities = aligned(self.capacities, row_labels(self.sites), "capacities", "sites")
        self.capacities_ = checks.check_capacities(capacities, count)
        places = unit_rows(self.sites_) if self._cost.metric == "cosine" else self.sites_
        checks.refuse_equal_sites(places, self.capacities_)
        return self._cells()

    def _cells(self) -> Cells:
        options = Options(self.reg, self.epsilon, "auto", self.tol, self.max_iter)
        is_open = self.capacities_ > 0
        step = check_number(self.step, "step", positive=True)
        return Cells(self.sites_[is_open], self.capacities_[is_open], options, step, self._seed, self._cost)

    def _store(self, progress: Progress, transport: Transport | None = None) -> None:
        """Keep what was found for the cells with capacity, and give the others potentials that empty them."""
        self._progress = progress
        self.transport_ = transport
        self.bounds_ = progress["bounds"]
        self.cost_, self.epsilon_, self.n_iter_ = progress["cost"], progress["epsilon"], progress["n_iter"]
        is_open = self.capacities_ > 0
        g = progress["potentials"]
        self.potentials_, self.cell_masses_ = np.zeros((2, len(self.sites_)))
        self.potentials_[is_open] = g
        self.cell_masses_[is_open] = progress["masses"]
        if not self._cost.is_squared:
            self.potentials_[~is_open] = -np.inf
        elif not is_open.all():
            closed_sites = self.sites_[~is_open]
            self.potentials_[~is_open] = emptying_potentials(
                closed_sites, self.sites_[is_open], g, self.bounds_
            )
        self.mass_error_ = float(np.abs(self.cell_masses_ - self.capacities_).sum())

    def _warn_of_ties(self, rows: Array, a: Array) -> None:
        misses = np.abs(np.bincount(self._cells_of(rows), a, len(self.sites_)) - self.capacities_)
        if (misses > np.maximum(1.001 * a.max(), self.capacities_ / 100)).any():
            warn(
                f"predict misses the capacities by {misses.sum():.3g} in all: many rows are equal, or lie on "
                "a border to within rounding. Set reg above 0 and use predict_proba, or use BalancedKMeans."
            )

    def _hard_cells(self) -> tuple[Array, Array]:
        """Return the sites with capacity, and potentials under which the likeliest cell is the nearest."""
        is_open = self.capacities_ > 0
        h = fold_weights(self.potentials_[is_open], self.capacities_[is_open], self.epsilon_)
        return self.sites_[is_open], h

    def _cells_of(self, rows: Array) -> Array:
        return np.flatnonzero(self.capacities_)[assign(rows, *self._hard_cells(), self._cost)]

    def predict(self, X: ArrayLike) -> Array:
        """Return each row's cell."""
        return self._cells_of(self._check_input(X))

    def fit_predict(self, X: ArrayLike, y: ArrayLike = None, sample_weight: ArrayLike = None) -> Array:
        """Fit, and return each row's cell."""
        return self.fit(X, y, sample_weight).predict(X)

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the shares in which each row goes to the cells: 0 or 1 at `reg=0`."""
        rows = self._check_input(X)
        shape = len(rows), len(self.sites_)
        require_room("A table of shares", shape, rows.itemsize, "predict does without it.")
        shares = np.zeros(shape, rows.dtype)
        if self.epsilon_ == 0:
            shares[np.arange(len(rows)), self._cells_of(rows)] = 1
        else:
            h = fold_weights(self.potentials_, self.capacities_, self.epsilon_)
            self._cost.cloud(rows, self.sites_).kernel(h, self.epsilon_, shares)
        return shares

    def transform(self, X: ArrayLike) -> Array:
        """Replace each row by the site of its cell."""
        rows = self._check_input(X)
        return self.sites_[self._cells_of(rows)].astype(rows.dtype, copy=False)

    @property
    def cells_(self) -> list[Array]:
        check_is_fitted(self)
        d = self.n_features_in_
        if not self._cost.is_squared:
            raise AttributeError("cells_ needs metric='sqeuclidean': other cells have curved borders.")
        if d > 3 or not np.diff(self.bounds_).all():
            raise AttributeError("cells_ needs at most three features, none of them constant.")
        found = iter(cell_corners(self.bounds_, *self._hard_cells()))
        return [next(found) if capacity > 0 else np.empty((0, d)) for capacity in self.capacities_]
