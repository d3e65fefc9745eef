"""`BarycentricMapping`."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from skot._storage import public
from skot._typing import Array, Metric
from skot._validation import check_flag, check_number, generator
from skot.estimators.common.domains import Domains
from skot.estimators.mappings.cautious import Caution, CautiousMap
from skot.estimators.mappings.plan_mapping import PlanMapping
from skot.geometry.within_classes import UNLABELLED
from skot.measures.labels import encode_both


@public("skot")
class BarycentricMapping(PlanMapping):
    """Move rows from a source domain to a target domain along an optimal transport plan.

    Each row goes to the mean of the target rows to which the plan sends it. New rows follow the entropic
    map (Peyré and Cuturi, *Computational Optimal Transport*, Remark 4.11). At `reg=0`, or with `y_target`,
    they interpolate the training rows' displacements. The penalties on classes and neighbours are those of
    Courty, Flamary, Tuia and Rakotomamonjy (*Optimal Transport for Domain Adaptation*, 2017).

    Parameters
    ----------
    reg : float, default=0.1
        Regularisation without units. Larger values smooth the map and draw the images together;
        0 is exact transport.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    metric : str or callable, default="sqeuclidean"
    metric_params : dict, default=None
        The ground cost, as in `skot.geometry.PointCloud`. Under "haversine" means are taken on the sphere,
        where `cautious` has no affine move, and only debiases.
    tau : float or pair of floats, default=None
        The KL penalty of unbalanced transport, in cost units.
    mass : float, default=None
        The fraction of the mass that moves, for partial transport.
    debias : bool, default=False
        Move a row x to `x + T(x) - S(x)`, where T is the map to the target and S the map from the source to
        itself, at the same epsilon. That undoes the shrinking, and is the identity between equal samples.
        With many features S leaves the training rows nearly in place, and some shrinking remains.
    cautious : bool, default=False
        Find out first what has shifted, and move only as far as that warrants: not at all if nothing has, or
        only the shares of the classes. The plan then refines an affine move, debiased, in coordinates that
        have no units. `DomainAdapter` uses this by default.
    class_reg : float, default=0.0
        The weight, without units, of a penalty that keeps the classes of `y` together. Try 1 to 3 times
        `reg`.
    class_penalty : {"lpl1", "group_lasso"}, default="lpl1"
        "lpl1" has each target row served by one class. "group_lasso" is convex and slower, and has the rows
        of a class share their targets.
    laplacian_reg : float, default=0.0
        The weight, without units, of the mean squared difference between neighbours, in both domains.
        Source rows of different classes are not neighbours.
    laplacian_type : {"position", "displacement"}, default="position"
        Whether neighbours should have like images or like moves.
    n_neighbors : int, default=5
    outer_tol : float, default=0.01
        With a penalty, stop once a step promises less than this share of the best step's gain.
    max_outer_iter : int, default=300
    reference : {"normal", "uniform"}, default=None
        Where to map when `fit` gets no `X_target`: a multivariate `QuantileTransformer`.
    n_reference : int, default=1024
        The number of points that stand for the reference.
    solver : str, default="auto"
    tol : float, default=None
    max_iter : int, default=None
    backend : {"auto", "numba", "numpy", "torch", "jax"}, default="auto"
    solver_params : dict, default=None
        As in `skot.solve`.
    warm_start : bool, default=False
        Start from the previous fit, if its target had as many rows.
    random_state : int, RandomState or None, default=0
        Scrambles the reference points, and seeds a stochastic solver and a cautious fit.
    verbose : bool, default=False

    Attributes
    ----------
    transport_ : Transport
        The solved problem between the training rows; None for the identity. With a penalty, `value` includes
        it, `n_iter` counts outer steps, and the potentials belong to the cost plus its gradient.
    X_target_ : ndarray of shape (n_targets, n_features)
    source_weight_ : ndarray of shape (n_samples,)
    target_weight_ : ndarray of shape (n_targets,)
        The target rows and the weights of that problem.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import BarycentricMapping
    >>> mapping = BarycentricMapping(reg=0).fit([[0], [1], [2]], X_target=[[10], [12], [14]])
    >>> mapping.transform([[1], [2]])
    array([[12.],
           [14.]])
    """

    _caution: Any = None  # the plain data of a `CautiousMap`
    _self_map: Any = None  # the fitted map from the source to itself

    def __init__(
        self,
        reg: float = 0.1,
        *,
        epsilon: float | None = None,
        metric: Metric = "sqeuclidean",
        metric_params: dict[str, Any] | None = None,
        tau: float | tuple[float, float] | None = None,
        mass: float | None = None,
        debias: bool = False,
        cautious: bool = False,
        class_reg: float = 0.0,
        class_penalty: str = "lpl1",
        laplacian_reg: float = 0.0,
        laplacian_type: str = "position",
        n_neighbors: int = 5,
        outer_tol: float = 0.01,
        max_outer_iter: int = 300,
        reference: str | None = None,
        n_reference: int = 1024,
        solver: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        backend: str = "auto",
        solver_params: dict[str, Any] | None = None,
        warm_start: bool = False,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.reg = reg
        self.epsilon = epsilon
        self.metric = metric
        self.metric_params = metric_params
        self.tau = tau
        self.mass = mass
        self.debias = debias
        self.cautious = cautious
        self.class_reg = class_reg
        self.class_penalty = class_penalty
        self.laplacian_reg = laplacian_reg
        self.laplacian_type = laplacian_type
        self.n_neighbors = n_neighbors
        self.outer_tol = outer_tol
        self.max_outer_iter = max_outer_iter
        self.reference = reference
        self.n_reference = n_reference
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.backend = backend
        self.solver_params = solver_params
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, domains: Domains | None) -> None:
        self._options(self.reg, self.epsilon)
        check_number(self.class_reg, "class_reg")
        debias = check_flag(self.debias, "debias")
        cautious = check_flag(self.cautious, "cautious")
        self._caution = self._self_map = None
        self.__dict__.pop("_target_map", None)
        if domains is None:
            self._become_identity()
        elif cautious and not (domains.is_reference or self._on_sphere):
            self._fit_cautiously(domains)
        else:
            self._fit_plan(domains)
            if (debias or cautious) and self.transport_.epsilon > 0:
                self._self_map = self._fit_to_itself(domains)

    def _fit_plan(self, domains: Domains) -> None:
        previous = getattr(self, "transport_", None) if self.warm_start else None
        init = previous if previous is not None and len(previous.g) == len(domains.Y) else None
        next(
            self._fit_along(domains, [self._options(self.reg, self.epsilon)], [[float(self.class_reg)]], init)
        )

    def _twin(self) -> "BarycentricMapping":
        """Return a plain mapping at the fitted epsilon."""
        changes = {"debias": False, "cautious": False, "warm_start": False, "verbose": False}
        twin = clone(self).set_params(epsilon=self.transport_.epsilon, **changes)
        twin._on_sphere = self._on_sphere
        return twin

    def _fit_to_itself(self, domains: Domains) -> "BarycentricMapping":
        labels = None
        if domains.y is not None and domains.y_target is not None:
            # Known labels lessen the shrinking, so as large a share of the rows shows them here.
            is_shown = encode_both(domains.y, domains.y_target)[1] != UNLABELLED
            is_shown = is_shown[np.arange(len(domains.X)) * len(is_shown) // len(domains.X)]
            labels = np.where(is_shown, domains.y.ravel().astype(object), np.array(None))
        twin, a = self._twin(), self.source_weight_
        twin._fit_plan(replace(domains, a=a, Y=domains.X, b=a, y_target=labels))
        return twin

    @cached_property
    def _target_map(self) -> "BarycentricMapping":
        """The map from the target to itself, which debiases the inverse."""
        Y, b = self.X_target_, self.target_weight_
        twin = self._twin().set_params(class_reg=0.0)
        twin._fit_plan(Domains(Y, b, None, Y, b, None, is_reference=False))
        return twin

    def _fit_cautiously(self, domains: Domains) -> None:
        has_units = self.epsilon is not None or self.tau is not None or self.metric != "sqeuclidean"
        caution = Caution(domains, generator(self.random_state), keeps_columns=has_units)
        self._fit_plan(caution.problem)
        itself = None
        if caution.strength and self.transport_.epsilon > 0:
            itself = self._fit_to_itself(caution.problem).transport_
        self._caution = tuple(caution.refined_by(self.transport_, itself))
        self.X_target_ = domains.Y.copy()

    @property
    def _follows_plan(self) -> bool:
        return self._caution is None and self._self_map is None

    def _move(self, rows: Array, inverse: bool) -> Array:
        if self._caution is not None:
            return CautiousMap(*self._caution).move(rows, inverse, self.backend)
        return super()._move(rows, inverse)

    def _images(self, rows: Array, inverse: bool) -> Array:
        images = super()._images(rows, inverse)
        if self._self_map is None:
            return images
        own = (self._target_map if inverse else self._self_map)._images(rows, False)
        return self._as_vectors(rows) + (images - own)
