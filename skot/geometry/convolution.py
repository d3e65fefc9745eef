"""Costs whose kernel can be applied faster than it can be read, so that all else is built on the soft-min."""

from abc import abstractmethod

from skot._arrays import anywhere, at_least, full, namespace
from skot._typing import Array
from skot.geometry.base import Geometry, fold_weights


class Convolution(Geometry):
    """The cost between the nodes of one domain."""

    shape: tuple[int, ...]  # in which masses may come

    @property
    @abstractmethod
    def longest_sparse_row(self) -> int:
        """The length of row up to which a stored sparse kernel is the faster."""

    @abstractmethod
    def mean_costs(self, h: Array, epsilon: float, softmins: Array) -> Array:
        """Return each row's mean cost under Q."""

    def sweep(self, h: Array, epsilon: float, mass: Array, with_cost: bool) -> tuple[Array, Array, Array]:
        softmins = self.softmin(h, epsilon)
        column_softmins = self.T.softmin(fold_weights(softmins, mass, epsilon), epsilon)
        columns = namespace(h).exp((h - column_softmins) / epsilon)
        return softmins, columns, self.mean_costs(h, epsilon, softmins) if with_cost else full(mass, 0)

    def average(self, h: Array, epsilon: float, values: Array) -> Array:
        xp = namespace(h)
        softmins = self.softmin(h, epsilon)

        def mean_of(part: Array) -> Array:
            if not anywhere(part > 0):
                return full(softmins, 0)
            return xp.exp((softmins - self.softmin(fold_weights(h, part, epsilon), epsilon)) / epsilon)

        # Logarithms need the two signs apart.
        columns = (values[:, k] for k in range(values.shape[1]))
        means = [mean_of(at_least(one, 0.0)) - mean_of(at_least(-one, 0.0)) for one in columns]
        return xp.stack(means, axis=1)
