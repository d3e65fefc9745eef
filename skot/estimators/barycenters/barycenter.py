from typing import Any

from skot._typing import Metric
from skot.estimators.barycenters.base import SingleCentre


class WassersteinBarycenter(SingleCentre):
    """The distribution whose weighted mean transport cost to the samples is least.

    Histograms give a histogram on the same bins. Point clouds, or any input with `n_support`, give a cloud
    (Peyré and Cuturi, *Computational Optimal Transport*, 9.2). Colour images on a `Grid`, whose last axis
    is the channels, are averaged channel by channel.

    Parameters
    ----------
    support : array-like of shape (n_bins, d), Grid or matrix, default=None
        Where the bins of histograms are. None is 0, 1, 2, ... on a line. With `metric="precomputed"`, the
        costs between them. A `PeriodicGrid` or a `HeatKernel` brings its own cost.
    n_support : int, default=None
        The number of free points. For clouds, None is the size of the largest, up to 1,000; on a line, it is
        as many as the exact answer has.
    reg : float, default=None
        Regularisation without units; 0 is exact. None is 0 for free points and on a line, and else 0.01.
        Photographs on a `Grid` get up to 20 times less, and no debiasing, which would ring at their edges.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    debias : bool or "auto", default="auto"
        Minimise Sinkhorn divergences, which undoes the blur of bins and the shrinkage of free points. "auto"
        does so unless the cost is asymmetric or `tau` is set. Without it, the entropy on bins is that of the
        plans themselves (Peyré and Cuturi, 2019, equation 9.15).
    tau : float or pair of floats, default=None
        For histograms: the KL penalties on the barycenter's side and on the samples', in cost units. The
        barycenter's mass then need not be 1.
    normalize : bool, default=True
        Scale each histogram to a total of 1. If False they keep their totals: with `tau` those weigh in the
        penalties, and without it the barycenter gets their mean. `transform` still compares shapes.
    metric : str or callable, default="sqeuclidean"
        The ground cost between bins. `transform` gives W2 under the default, and else the least cost.
    solver : str, default="auto"
        On bins, "bregman" (entropic) or "lp" (exact, for small problems); on free points, "free"; on a line,
        "quantile". These are approximations, never chosen by "auto": "gaussian" matches two moments,
        "sliced" moves points to match projections, and "radon" does so for images.
    learn_weights : bool, default=False
        Let free points have unequal weights.
    n_projections : int, default=None
        For "sliced" and "radon". None grows with the dimension, or with the image.
    tol : float, default=None
        On bins, the mean L1 error of the plans' marginals. On free points, their last mean squared move over
        the samples' variance. None is 1e-6, or 1e-4 when debiased on bins.
    max_iter : int, default=None
        None goes on for as long as there is progress.
    n_jobs : int, default=None
        joblib workers, among which the transport problems of free points and of `transform` are shared.
    random_state : int, RandomState or None, default=0
        Jitters the start of free points, and draws directions.
    verbose : bool, default=False
    backend : str, default="auto"
        As in `skot.solve`, for the entropic barycenter on bins. The others run on the CPU.

    Attributes
    ----------
    barycenter_ : Measure
        On bins, its weights have one entry for each; for colour images, a column for each channel.
    channel_totals_ : ndarray of shape (n_channels,)
        For colour images, the mean of each channel's sum. The picture is `barycenter_.weights` times these.
    solver_ : str
    epsilon_ : float
    converged_ : bool
        If not, `fit` warns.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> from skot import WassersteinBarycenter
    >>> fitted = WassersteinBarycenter().fit([[1, 0, 0, 0, 0], [0, 0, 0, 0, 1]], sample_weight=[3, 1])
    >>> fitted.barycenter_.weights
    array([0., 1., 0., 0., 0.])
    """

    _takes_domains = True

    def __init__(
        self,
        support: Any = None,
        n_support: int | None = None,
        reg: float | None = None,
        epsilon: float | None = None,
        debias: bool | str = "auto",
        *,
        tau: float | tuple[float, float] | None = None,
        normalize: bool = True,
        metric: Metric = "sqeuclidean",
        solver: str = "auto",
        learn_weights: bool = False,
        n_projections: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
        backend: str = "auto",
    ) -> None:
        self.support = support
        self.n_support = n_support
        self.reg = reg
        self.epsilon = epsilon
        self.debias = debias
        self.tau = tau
        self.normalize = normalize
        self.metric = metric
        self.solver = solver
        self.learn_weights = learn_weights
        self.n_projections = n_projections
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.backend = backend
