"""Stochastic ascent of the semi-dual (Genevay, Cuturi, Peyré and Bach, 2016), a row of costs at a time.

A row's gradient is the columns' weights, less the shares in which the row would be sent to them.
"""

import numpy as np

from skot._typing import Array
from skot.backends.compiled.intrinsics import exp2, larger
from skot.backends.compiled.jit import vectorised
from skot.backends.compiled.softmax import FLOOR_64, LOG2_E


@vectorised
def softmax_row(costs: Array, g: Array, offsets: Array, epsilon: float, out: Array) -> float:
    """Write the row's shares, up to the factor that is returned. At epsilon 0, the best columns get all."""
    top = -np.inf
    total = 0.0
    for j in range(len(g)):
        out[j] = g[j] + offsets[j] - costs[j]
        top = larger(top, out[j])
    if epsilon > 0:
        rate = LOG2_E / epsilon
        for j in range(len(g)):
            out[j] = exp2((out[j] - top) * rate, FLOOR_64)
            total += out[j]
    else:
        for j in range(len(g)):
            out[j] = out[j] == top
            total += out[j]
    return 1 / total if total > 0 else 0.0


@vectorised
def averaging_rate(mass: float, seen: float) -> float:
    """Later iterates count for more in the mean, which so forgets the start."""
    return 3 * mass / (seen + 2 * mass)


@vectorised
def asgd_steps(
    costs: Array,
    masses: Array,
    b: Array,
    offsets: Array,
    epsilon: float,
    step: float,
    seen: float,
    g: Array,
    mean: Array,
) -> None:
    """Make one step of Algorithm 2 for each row, whose mass is 1 on average, after `seen` earlier ones."""
    shares = np.empty(len(g))
    for i in range(len(costs)):
        seen += masses[i]
        scale = softmax_row(costs[i], g, offsets, epsilon, shares)
        rate = averaging_rate(masses[i], seen)
        length = step * masses[i] / np.sqrt(max(seen, 1.0))
        for j in range(len(g)):
            g[j] += length * (b[j] - scale * shares[j])
            mean[j] += rate * (g[j] - mean[j])


@vectorised
def sag_steps(
    costs: Array,
    masses: Array,
    batches: Array,
    b: Array,
    offsets: Array,
    epsilon: float,
    step: float,
    g: Array,
    memory: Array,
    gradient: Array,
) -> None:
    """Make one step of Algorithm 1 for each of the batches, whose rows follow one another in `costs`."""
    shares = np.empty(len(g))
    sent = np.empty(len(g))
    size = len(costs) // len(batches)
    for place in range(len(batches)):
        remembered = memory[batches[place]]
        total = 0.0
        for j in range(len(g)):
            sent[j] = 0.0
        for i in range(place * size, (place + 1) * size):
            scale = masses[i] * softmax_row(costs[i], g, offsets, epsilon, shares)
            total += masses[i]
            for j in range(len(g)):
                sent[j] += scale * shares[j]
        for j in range(len(g)):
            fresh = total * b[j] - sent[j]
            gradient[j] += fresh - remembered[j]
            remembered[j] = fresh
            # A column's curvature is its mass: the divisor is 1 for equal weights, near the solution.
            g[j] += step * gradient[j] / (len(g) * larger(b[j], b[j] - gradient[j]))
