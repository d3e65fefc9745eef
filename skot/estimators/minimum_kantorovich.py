from typing import Any, Self

import numpy as np
from scipy.optimize import minimize
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skot._arrays import beside
from skot._progress import counting, reports_fit
from skot._typing import Array, ArrayLike, Metric
from skot._validation import (
    as_floats,
    check_count,
    check_finite,
    check_option,
    check_optional_count,
    generator,
)
from skot._warnings import warn_unconverged
from skot.estimators.common.array_api import ArrayAPIMixin, fits_arrays, returns_arrays
from skot.estimators.common.base import Estimator
from skot.estimators.common.checks import check_rows, check_shares
from skot.estimators.common.domains import REFERENCE_MOMENTS, reference_sample
from skot.geometry import PointCloud
from skot.geometry.reg_unit import reg_unit
from skot.geometry.spread import draw_by_weight
from skot.measures.distinct import merge_equal_rows
from skot.metrics.distances.losses.general import divergence
from skot.metrics.distances.sinkhorn import Sinkhorn
from skot.solvers.closed_form.gaussian import fit_gaussian
from skot.solvers.learning.generators import FAMILIES, generate, parameter_gradient
from skot.solvers.linear.options import Options
from skot.solvers.linear.solve import solve


class MinimumKantorovichEstimator(ArrayAPIMixin, Estimator):
    """Fit a model that generates rows from latent noise, by the least Sinkhorn divergence to the data.

    It needs no likelihood, so the model may lie on a curve or have a bounded support (Peyré and Cuturi,
    *Computational Optimal Transport*, 9.4). One evenly spread latent sample stands for the noise, and L-BFGS
    finds a local optimum.

    Parameters
    ----------
    generator : {"location_scale", "affine"} or callable, default="location_scale"
        `location + scale * z` for each feature; `location + z @ scale`; or `generator(params, Z)`, which
        returns a row for each row of Z.
    init : array-like, default=None
        The first `params`, which a callable needs. The built-in families start from the data's moments.
    latent : {"normal", "uniform"}, default="normal"
        The noise: standard normal, or uniform on the unit cube.
    latent_dim : int, default=None
        Its dimension; by default the number of features.
    n_latent : int, default=512
        The size of the latent sample.
    metric : {"sqeuclidean", "euclidean", "cityblock"}, default="sqeuclidean"
        The last two resist outliers.
    reg : float, default=0.1
        Regularisation without units, by the spread of the data against itself. 0 is exact transport.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    max_samples : int or None, default=4096
        At most so many rows are used, drawn by weight.
    max_iter : int, default=200
    tol : float, default=1e-6
        Stop when a step lowers the loss by less than this many spreads.
    backend : str, default="auto"
        With "torch" or "jax", a callable gets that library's arrays, and is differentiated by it. Otherwise
        it gets NumPy's, and is called twice for each parameter.
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    params_ : ndarray
        For the built-in families, `location_` above `scale_`.
    location_ : ndarray of shape (n_features,)
    scale_ : ndarray of shape (n_features,) or (latent_dim, n_features)
        For the built-in families only.
    loss_, epsilon_ : float
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> import numpy as np
    >>> from skot import MinimumKantorovichEstimator
    >>> model = MinimumKantorovichEstimator(latent="uniform").fit(np.linspace(2, 5, 200)[:, None])
    >>> model.location_.round(1), model.scale_.round(1)
    (array([2.]), array([3.]))
    """

    def __init__(
        self,
        generator: Any = "location_scale",
        *,
        init: ArrayLike = None,
        latent: str = "normal",
        latent_dim: int | None = None,
        n_latent: int = 512,
        metric: Metric = "sqeuclidean",
        reg: float = 0.1,
        epsilon: float | None = None,
        max_samples: int | None = 4096,
        max_iter: int = 200,
        tol: float = 1e-6,
        backend: str = "auto",
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.generator = generator
        self.init = init
        self.latent = latent
        self.latent_dim = latent_dim
        self.n_latent = n_latent
        self.metric = metric
        self.reg = reg
        self.epsilon = epsilon
        self.max_samples = max_samples
        self.max_iter = max_iter
        self.tol = tol
        self.backend = backend
        self.random_state = random_state
        self.verbose = verbose

    @fits_arrays
    @reports_fit
    def fit(self, X: ArrayLike, y: ArrayLike = None, sample_weight: ArrayLike = None) -> Self:
        """Fit the parameters to the rows. `y` is ignored."""
        options = Options(self.reg, self.epsilon, "auto", self.tol, check_count(self.max_iter, "max_iter"))
        check_option(self.latent, "latent", REFERENCE_MOMENTS)
        check_option(self.metric, "metric", ("sqeuclidean", "euclidean", "cityblock"))
        rows, a = self._check_input(X, sample_weight, reset=True)
        dtype = rows.dtype
        rows = rows.astype(np.float64)
        width = rows.shape[1] if self.latent_dim is None else check_count(self.latent_dim, "latent_dim")
        n_latent = check_count(self.n_latent, "n_latent")
        self._latent = reference_sample(self.latent, n_latent, np.empty((0, width)), self.random_state)
        data = PointCloud(rows, rows, self.metric)
        spread = reg_unit(data, a, a)
        self.epsilon_, (start, unit) = options.resolve_epsilon(lambda: spread), self._start(rows, a)
        data_alone = solve(data, a, a, epsilon=self.epsilon_)

        def objective(change: Array) -> tuple[float, Array]:
            params = start + unit * change.reshape(start.shape)
            loss, gradient = self._loss(params, rows, a, data_alone)
            slopes = parameter_gradient(self._generator(), params, self._latent, gradient(0), self._library())
            return loss / spread, unit * slopes.ravel() / spread

        limits = {"ftol": self.tol, "gtol": self.tol, "maxiter": self.max_iter}
        with counting("passes"):
            found = minimize(objective, np.zeros(start.size), jac=True, method="L-BFGS-B", options=limits)
        if found.status == 1:
            warn_unconverged(f"The loss was still falling after max_iter={self.max_iter} steps.")
        self.params_ = (start + unit * found.x.reshape(start.shape)).astype(dtype)
        self.loss_ = float(found.fun * spread)
        self.n_iter_ = max(found.nit, 1)
        if not callable(self.generator):
            self.location_ = self.params_[0]
            self.scale_ = self.params_[1:] if self.generator == "affine" else self.params_[1]
        return self

    def _check_input(self, X: ArrayLike, sample_weight: ArrayLike, reset: bool) -> tuple[Array, Array]:
        rows = check_rows(self, X, reset=reset)
        rows, a, _ = merge_equal_rows(rows, check_shares(sample_weight, "sample_weight", rows, "X"))
        limit = check_optional_count(self.max_samples, "max_samples")
        chosen, a = draw_by_weight(a, limit, generator(self.random_state))
        return rows[chosen], a

    def _generator(self) -> Any:
        if callable(self.generator):
            return self.generator
        check_option(self.generator, "Unless it is callable, generator", FAMILIES)
        return FAMILIES[self.generator]

    def _library(self) -> str:
        return self.backend if callable(self.generator) and self.backend in ("torch", "jax") else "numba"

    def _start(self, rows: Array, a: Array) -> tuple[Array, float]:
        """Return the first parameters, and the size of a change that matters."""
        given = None if self.init is None else as_floats(self.init, "init").astype(np.float64)
        if given is not None:
            check_finite(given, "init")
        if self._generator() not in FAMILIES.values():
            if given is None:
                raise ValueError("A callable generator needs init, its first parameters.")
            return given, float(np.abs(given).max()) or 1.0
        fit = fit_gaussian(rows, a, 0.0)
        d, width = rows.shape[1], self._latent.shape[1]
        mean, deviation = REFERENCE_MOMENTS[self.latent]
        if self.generator == "affine":
            principal = np.vstack([fit.deviations[:, None] * fit.axes, np.zeros((width, d))])[:width]
            axes = fit.root if width == d else principal
        elif width == d:
            axes = np.linalg.norm(fit.root, axis=0)[None]
        else:
            raise ValueError(
                f"generator='location_scale' needs latent_dim to be {d}, the number of features."
            )
        start = np.vstack([fit.mean - mean * axes.sum(axis=0) / deviation, axes / deviation])
        if given is not None and given.shape != start.shape:
            raise ValueError(
                f"init must have shape {start.shape}: the location above the scale; got {given.shape}."
            )
        return start if given is None else given, float(np.linalg.norm(fit.deviations)) or 1.0

    def _loss(self, params: Array, rows: Array, a: Array, data_alone: Any = None) -> tuple[float, Any]:
        points = generate(self._generator(), params, self._latent, self._library())
        if points.shape != (len(self._latent), rows.shape[1]):
            raise ValueError(
                f"The generator must return shape {(len(self._latent), rows.shape[1])}; got {points.shape}."
            )
        distance = Sinkhorn(self.metric, epsilon=self.epsilon_)
        return divergence(distance, points, rows, None, a, data_alone)

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Array:
        """Draw rows from the fitted model."""
        check_is_fitted(self)
        host = self._on_host
        rng = check_random_state(random_state)
        shape = check_count(n_samples, "n_samples"), host._latent.shape[1]
        noise = rng.normal(size=shape) if self.latent == "normal" else rng.uniform(size=shape)
        rows = generate(self._generator(), host.params_.astype(np.float64), noise, self._library())
        return beside(rows.astype(host.params_.dtype), self._like)

    @returns_arrays
    def score(self, X: ArrayLike, y: ArrayLike = None, sample_weight: ArrayLike = None) -> float:
        """Return minus the Sinkhorn divergence from the model to the rows, at `epsilon_`."""
        check_is_fitted(self)
        rows, a = self._check_input(X, sample_weight, reset=False)
        return -self._loss(self.params_.astype(np.float64), rows, a)[0]
