"""`BarycentricMapping`."""

from typing import Any

from skot._storage import public
from skot._typing import Metric
from skot._validation import check_number
from skot.estimators.adaptation.domains import Domains
from skot.estimators.adaptation.plan_mapping import PlanMapping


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
        The ground cost, as in `skot.geometry.PointCloud`.
    tau : float or pair of floats, default=None
        The KL penalty of unbalanced transport, in cost units.
    mass : float, default=None
        The fraction of the mass that moves, for partial transport.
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
        Scrambles the reference points, and seeds a stochastic solver.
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

    def __init__(
        self,
        reg: float = 0.1,
        *,
        epsilon: float | None = None,
        metric: Metric = "sqeuclidean",
        metric_params: dict[str, Any] | None = None,
        tau: float | tuple[float, float] | None = None,
        mass: float | None = None,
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
        options = self._options(self.reg, self.epsilon)
        class_reg = check_number(self.class_reg, "class_reg")
        if domains is None:
            self._become_identity()
            return
        previous = getattr(self, "transport_", None) if self.warm_start else None
        init = previous if previous is not None and len(previous.g) == len(domains.Y) else None
        next(self._fit_along(domains, [options], [[class_reg]], init))
