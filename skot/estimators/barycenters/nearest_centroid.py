from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, assert_all_finite, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from skot._progress import reports_fit, reports_progress, steps
from skot._typing import Array, ArrayLike, Metric
from skot.estimators.barycenters.base import CentresEstimator


class WassersteinNearestCentroid(ClassifierMixin, CentresEstimator):
    """Give each distribution the class whose barycenter is nearest under the exact W2.

    Parameters
    ----------
    support, n_support, reg, epsilon, debias, metric
        As in `WassersteinBarycenter`. All classes share one epsilon.
    tol : float, default=1e-3
        That of the barycenters.
    n_jobs : int, default=None
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    centroids_ : list of Measure
    classes_ : ndarray of shape (n_classes,)
        Those that have some weight.
    solver_ : str
    epsilon_ : float
    n_iter_ : int
        The most that a barycenter took.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_bins,)
        For histograms only.

    Examples
    --------
    >>> import numpy as np
    >>> from skot import WassersteinNearestCentroid
    >>> spikes = np.eye(9)
    >>> WassersteinNearestCentroid().fit(spikes[[0, 2, 8]], ["low", "low", "high"]).predict(spikes[[4, 5]])
    array(['low', 'high'], dtype='<U4')
    """

    def __init__(
        self,
        support: Any = None,
        n_support: int | None = None,
        reg: float | None = None,
        epsilon: float | None = None,
        debias: bool | str = "auto",
        *,
        metric: Metric = "sqeuclidean",
        tol: float = 1e-3,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.support = support
        self.n_support = n_support
        self.reg = reg
        self.epsilon = epsilon
        self.debias = debias
        self.metric = metric
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        # As for MultinomialNB: read as histograms, scikit-learn's planar blobs keep only one coordinate.
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True
        return tags

    @reports_fit
    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """Average each class of a table of histograms or a list of clouds."""
        samples, weights = self._check_weighted(X, sample_weight)
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        labels = column_or_1d(y, warn=True)
        assert_all_finite(labels, input_name="y")
        check_classification_targets(labels)
        check_consistent_length(weights, labels)
        self.classes_, method = np.unique(labels[weights > 0]), self._method(samples, weights)
        classes = steps(self.classes_, "classes", len(self.classes_))
        centres = [method.average(samples, weights * (labels == label)) for label in classes]
        self.centroids_ = self._keep_centres(centres, method, samples)
        self.n_iter_ = max(centre.n_iter for centre in centres)
        return self

    @reports_progress
    def predict(self, X: Any) -> Array:
        """Return the class of each sample's nearest centroid."""
        nearest = self._nearest(self._check_new(X, self._reader))[1]
        return self.classes_[nearest]

    @reports_progress
    def decision_function(self, X: Any) -> Array:
        """Return minus the distances to the centroids; with two classes, how much nearer the second is."""
        distances = self._distances(X)
        return distances[:, 0] - distances[:, 1] if len(self.classes_) == 2 else -distances
