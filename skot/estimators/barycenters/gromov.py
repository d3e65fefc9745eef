from typing import Any

from skot._typing import Metric
from skot.estimators.barycenters.base import SingleCentre
from skot.metrics.distances.gromov import Gromov


class GromovWassersteinBarycenter(SingleCentre):
    """The graph whose mean squared Gromov-Wasserstein distance to the samples is least, locally.

    The samples are `Graph` objects, clouds of any dimensions, or histograms. A node that stands for several
    of a sample's has a positive distance to itself.

    Parameters
    ----------
    n_support : int, default=None
        The number of nodes, of equal weight. None takes the size and the weights of a typical sample.
    alpha : float, default=0.5
        For graphs with features, the weight of the structure.
    support : array-like of shape (n_bins, d), Grid or matrix, default=None
        Where the bins of histograms are.
    metric : str or callable, default="euclidean"
        The distances within clouds, or between bins.
    n_init : int or "auto", default="auto"
        The starts of each matching.
    tol : float, default=1e-6
        Stop when a round gains less than this share of the objective.
    max_iter : int, default=200
    n_jobs : int, default=None
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    barycenter_ : Graph
    converged_ : bool
        If not, `fit` warns.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> from skot import Graph, GromovWassersteinBarycenter
    >>> edges = [Graph([[0, 1], [1, 0]]), Graph([[0, 5], [5, 0]])]
    >>> GromovWassersteinBarycenter().fit(edges, sample_weight=[3, 1]).barycenter_.structure
    array([[0., 2.],
           [2., 0.]])
    """

    def __init__(
        self,
        n_support: int | None = None,
        alpha: float = 0.5,
        *,
        support: Any = None,
        metric: Metric = "euclidean",
        n_init: int | str = "auto",
        tol: float = 1e-6,
        max_iter: int = 200,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.n_support = n_support
        self.alpha = alpha
        self.support = support
        self.metric = metric
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _gromov(self) -> Gromov:
        return Gromov(self.metric, alpha=self.alpha, n_init=self.n_init, random_state=self.random_state)
