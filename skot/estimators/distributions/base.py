"""What estimators over collections share: reading them, and keeping them as plain data."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from skot._typing import Array, ArrayLike
from skot.estimators.common.base import Estimator, FloatTransformerMixin
from skot.measures.collection import Collection
from skot.measures.images import channels_of
from skot.measures.reading import TABLE_CHECKS, read_collection
from skot.metrics.distances.base import Distance
from skot.metrics.distances.registry import SHARED, make_distance, pack, unpack


class CollectionEstimator(Estimator):
    """An estimator whose `X` is a collection of distributions."""

    support: Any
    n_jobs: int | None
    _fields: dict[str, Any]  # of the collection that it keeps, which may be just a layout
    _channels: Any = None  # after a fit on colour images, a clone that is fitted on each channel

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.three_d_array = True
        return tags

    @property
    def _kept(self) -> Collection:
        return Collection(**self._fields)

    def _keep(self, samples: Collection) -> None:
        is_borrowed = len(samples) == 1 and not samples.is_histograms
        self._fields = vars(replace(samples, points=samples.points.copy()) if is_borrowed else samples)

    def _forget(self) -> None:
        for stale in ("n_iter_", "n_features_in_", "feature_names_in_", "_channels", "channel_totals_"):
            self.__dict__.pop(stale, None)

    def _keep_channels(self, fitted: list[Any]) -> None:
        self._forget()
        self._channels = fitted
        self.n_features_in_ = fitted[0].n_features_in_
        self._n_features_out = fitted[0]._n_features_out
        self.n_iter_ = max(one.n_iter_ for one in fitted)

    def _by_channel(self, X: Any) -> Iterator[tuple[Any, Array]]:
        """Pair each channel's estimator with that channel of new images."""
        return zip(self._channels, channels_of(X, "X", self.support, len(self._channels)) or (), strict=True)

    def _check_training(self, X: Any, read: Callable[..., Collection] = read_collection) -> Collection:
        self._forget()
        return read(X, "X", self.support, check_table=partial(validate_data, self, **TABLE_CHECKS))

    def _check_new(self, X: Any, read: Callable[..., Collection] = read_collection) -> Collection:
        check_is_fitted(self)
        check_table = partial(validate_data, self, reset=False, **TABLE_CHECKS)
        return read(X, "X", like=self._kept, check_table=check_table)


class CollectionTransformer(ClassNamePrefixFeaturesOutMixin, FloatTransformerMixin, CollectionEstimator):
    """One that gives each distribution a row of new features."""

    def _check_features(self, X: ArrayLike) -> Array:
        """Check rows such as `transform` gives."""
        check_is_fitted(self)
        rows = check_array(X, dtype=[np.float64, np.float32], input_name="X")
        if rows.shape[1] != self._n_features_out:
            raise ValueError(f"X has {rows.shape[1]} columns, but transform gives {self._n_features_out}.")
        return rows


class DistanceEstimator(CollectionEstimator):
    """One that uses any distance of `pairwise_distances`."""

    distance: str
    distance_params: dict[str, Any] | None

    @property
    def _distance(self) -> Distance:
        check_is_fitted(self)
        return unpack(self._packed_distance)

    def _chosen_distance(self) -> Distance:
        shared = {name: getattr(self, name) for name in SHARED}
        return make_distance(self.distance, shared | (self.distance_params or {}))

    def _fit_distance(self, X: Any) -> tuple[Distance, Collection]:
        """Read the training set and calibrate the distance on it; keep both."""
        distance = self._chosen_distance()
        samples = self._check_training(X, distance.read)
        distance = distance.calibrated(samples, samples)
        samples = distance.prepared(samples, self.n_jobs)
        self._packed_distance = pack(distance)
        self._keep(samples)
        return distance, samples

    def _prepared_new(self, X: Any) -> Collection:
        distance = self._distance
        return distance.prepared(self._check_new(X, distance.read), self.n_jobs)
