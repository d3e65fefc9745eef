"""What may be asked of a marginal, and the Sinkhorn half-step that answers it (Peyré and Cuturi, 2019, §4.6).

Every problem is solved for the normalised plan, of mass 1, and rescaled afterwards. Adding a constant
to f and taking it from g then changes nothing, so unbalanced and partial iterations converge as balanced
ones do, and no mass can underflow on the way.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from skot._arrays import at_most, highest, log_sums_to_end, lowest, namespace, total
from skot._typing import Array
from skot.geometry.base import fold_weights


class HalfStep(NamedTuple):
    """The best potential against given soft-mins."""

    potential: Array
    mass: Array  # the marginal that it gives
    softness: Any  # how far a mass follows its soft-min: 0 if fixed, epsilon / (tau + epsilon), 1 if free


@dataclass(frozen=True)
class Hard:
    """The marginal equals the weights."""

    weights: Array

    def half_step(self, softmins: Array, epsilon: float) -> HalfStep:
        return HalfStep(softmins, self.weights, 0.0)

    def dual(self, potential: Array) -> float:
        return float(self.weights @ potential)

    def error(self, potential: Array, sums: Array, epsilon: float) -> float:
        """Return the mass by which `sums` and `potential` miss their optimality condition."""
        return total(abs(sums - self.weights))


@dataclass(frozen=True)
class Soft:
    """The marginal pays `tau` times its KL divergence from the weights."""

    weights: Array
    tau: float

    def half_step(self, softmins: Array, epsilon: float) -> HalfStep:
        temperature = self.tau + epsilon
        level, mass = self._tilt(softmins, temperature)
        softness = epsilon / temperature
        return HalfStep(self.tau / temperature * softmins + softness * level, mass, softness)

    def dual(self, potential: Array) -> float:
        return self._tilt(potential, self.tau)[0]

    def error(self, potential: Array, sums: Array, epsilon: float) -> float:
        return total(abs(sums - self.wanted(potential)))

    def wanted(self, potential: Array) -> Array:
        """The marginal for which `potential` would be optimal."""
        return self._tilt(potential, self.tau)[1]

    def _tilt(self, values: Array, temperature: float) -> tuple[float, Array]:
        """Return the weighted soft-min of `values`, and the weights tilted towards the low ones."""
        xp = namespace(values)
        least = lowest(values, self.weights > 0)
        exponents = at_most(least - values, 0.0) / temperature
        tilted = self.weights * xp.exp(exponents)
        mass = total(tilted)
        # At a high temperature the digits that matter are those that `mass` rounds away.
        logarithm = math.log1p(float(self.weights @ xp.expm1(exponents))) if mass > 0.5 else math.log(mass)
        return least - temperature * logarithm, tilted / mass


@dataclass(frozen=True)
class Capped:
    """The marginal stays below `capacity` times the weights."""

    weights: Array
    capacity: float

    def half_step(self, softmins: Array, epsilon: float) -> HalfStep:
        """Fill the points in order of their soft-mins, up to the level at which the mass is 1."""
        xp = namespace(softmins)
        full = softmins + epsilon * math.log(self.capacity)
        order = xp.argsort(xp.where(self.weights > 0, full, math.inf), stable=False)
        order = order[: int(xp.count_nonzero(self.weights))]
        levels = xp.take(full, order) / epsilon
        caps = self.capacity * xp.take(self.weights, order)
        filled = xp.cumulative_sum(caps) - caps
        rest = log_sums_to_end(xp.log(caps) - levels)
        first = int(xp.count_nonzero((filled + xp.exp(levels + rest))[:-1] < 1 - 1e-13))
        level = epsilon * (math.log(max(1 - float(filled[first]), 1e-13)) - float(rest[first]))
        potential = at_most(full, level)
        mass = self.capacity * self.weights * xp.exp((potential - full) / epsilon)
        return HalfStep(potential, mass, xp.astype(full >= level, xp.float64))

    def dual(self, potential: Array) -> float:
        level = highest(potential, self.weights > 0)
        return float(level + self.capacity * (self.weights @ (potential - level)))

    def error(self, potential: Array, sums: Array, epsilon: float) -> float:
        """No point may be overfull, and only those at the highest potential may have room left."""
        level = highest(potential, self.weights > 0)
        room = self.capacity * self.weights - sums
        xp = namespace(room)
        return total(xp.maximum(-room, -room * xp.expm1(at_most(potential - level, 0.0) / epsilon)))


Marginal: TypeAlias = Hard | Soft | Capped


def folded(marginal: Marginal, potential: Array, epsilon: float) -> Array:
    return fold_weights(potential, marginal.weights, epsilon)
