"""What may be asked of a marginal, and the Sinkhorn half-step that answers it (book, 4.6).

Every problem is solved for the plan's *shape*, a plan of mass 1, and rescaled afterwards. Adding a constant
to f and taking it from g then changes nothing, so unbalanced and partial iterations converge as balanced
ones do, and no mass can underflow on the way.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from skot._typing import Array
from skot.geometry.base import fold_weights


class Response(NamedTuple):
    """The best potential against given soft-mins."""

    potential: Array
    mass: Array  # the marginal that it gives
    softness: Array | float  # how much a mass yields to its soft-min: 0 if fixed, 1 if unconstrained


@dataclass(frozen=True)
class Hard:
    """The marginal equals the weights."""

    weights: Array

    def respond(self, softmins: Array, epsilon: float) -> Response:
        return Response(softmins, self.weights, 0.0)

    def dual(self, potential: Array) -> float:
        return float(self.weights @ potential)

    def error(self, potential: Array, sums: Array, epsilon: float) -> float:
        """Return the mass by which `sums` and `potential` miss their optimality condition."""
        return float(np.abs(sums - self.weights).sum())


@dataclass(frozen=True)
class Soft:
    """The marginal pays `tau` times its KL divergence from the weights."""

    weights: Array
    tau: float

    def respond(self, softmins: Array, epsilon: float) -> Response:
        temperature = self.tau + epsilon
        level, mass = self._tilt(softmins, temperature)
        softness = epsilon / temperature
        return Response(softmins + softness * (level - softmins), mass, softness)

    def dual(self, potential: Array) -> float:
        return self._tilt(potential, self.tau)[0]

    def error(self, potential: Array, sums: Array, epsilon: float) -> float:
        return float(np.abs(sums - self.wanted(potential)).sum())

    def wanted(self, potential: Array) -> Array:
        """The marginal for which `potential` would be optimal."""
        return self._tilt(potential, self.tau)[1]

    def _tilt(self, values: Array, temperature: float) -> tuple[float, Array]:
        """Return the weighted soft-min of `values`, and the weights tilted towards the low ones."""
        lowest = values.min(where=self.weights > 0, initial=np.inf)
        exponents = np.minimum(lowest - values, 0) / temperature
        tilted = self.weights * np.exp(exponents)
        total = tilted.sum()
        # At a high temperature the digits that matter are those that `total` rounds away.
        logarithm = math.log1p(self.weights @ np.expm1(exponents)) if total > 0.5 else math.log(total)
        return lowest - temperature * logarithm, tilted / total


@dataclass(frozen=True)
class Capped:
    """The marginal stays below `capacity` times the weights."""

    weights: Array
    capacity: float

    def respond(self, softmins: Array, epsilon: float) -> Response:
        """Fill the points in order of their soft-mins, up to the level at which the mass is 1."""
        full = softmins + epsilon * math.log(self.capacity)
        order = np.argsort(np.where(self.weights > 0, full, np.inf))[: np.count_nonzero(self.weights)]
        levels, caps = full[order] / epsilon, self.capacity * self.weights[order]
        filled = np.cumsum(caps) - caps
        rest = np.logaddexp.accumulate((np.log(caps) - levels)[::-1])[::-1]
        first = np.count_nonzero((filled + np.exp(levels + rest))[:-1] < 1 - 1e-13)
        level = epsilon * (math.log(max(1 - filled[first], 1e-13)) - rest[first])
        potential = np.minimum(full, level)
        mass = self.capacity * self.weights * np.exp((potential - full) / epsilon)
        return Response(potential, mass, (full >= level).astype(np.float64))

    def dual(self, potential: Array) -> float:
        level = potential.max(where=self.weights > 0, initial=-np.inf)
        return float(level + self.capacity * (self.weights @ (potential - level)))

    def error(self, potential: Array, sums: Array, epsilon: float) -> float:
        """No point may be overfull, and only those at the highest potential may have room left."""
        level = potential.max(where=self.weights > 0, initial=-np.inf)
        room = self.capacity * self.weights - sums
        below_level = -np.expm1(np.minimum(potential - level, 0) / epsilon)
        return float(np.maximum(-room, room * below_level).sum())


Marginal: TypeAlias = Hard | Soft | Capped


def folded(marginal: Marginal, potential: Array, epsilon: float) -> Array:
    return fold_weights(potential, marginal.weights, epsilon)
