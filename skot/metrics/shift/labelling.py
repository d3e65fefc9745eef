"""Class probabilities for the target's rows, from a diagnosis and the target's own neighbourhoods."""

import numpy as np
from scipy import sparse
from scipy.special import softmax

from skot._typing import Array
from skot.metrics.shift.diagnosis import Diagnosis, is_within
from skot.metrics.shift.moves import blended
from skot.metrics.shift.probes import KernelRidge
from skot.metrics.shift.space import class_agreement, neighbour_weights

_NEIGHBOURS = 10
_SMOOTHING_STEPS, _SINKHORN_STEPS, _SELF_TRAINING_ROUNDS = 15, 50, 6
# Scores of a ridge fit to indicators lie in about [0, 1]; this makes them log-probabilities.
_SHARPNESS = 6


def label_target(diagnosis: Diagnosis) -> Array:
    """Refine the posteriors by the target's clusters, as far as classes form clusters in the source."""
    source, target, space = diagnosis.source, diagnosis.target, diagnosis.space
    points = space.embed(target.rows)
    b = target.weights
    clustering = class_agreement(space.embed(source.rows), source.classes)
    n_neighbors = min(_NEIGHBOURS, len(points) // (4 * len(source.shares)) + 1)
    links = sparse.csr_array(neighbour_weights(points, n_neighbors))
    links = links + links.T
    graph = sparse.diags_array(1 / links.sum(axis=1)) @ links
    smoothed = _smoothed(diagnosis.posteriors, graph, 0.85 * clustering)

    predicted = np.bincount(smoothed.argmax(axis=1), b, len(source.shares)) + 0.5 / target.size
    # Among many classes, shares that come out near the source's are likelier to be the source's.
    change = source.change_to(b @ diagnosis.posteriors)
    same = max(0.7 * diagnosis.same_shares, 0.9 * is_within(change, 0.01 + 0.15 * source.plurality))
    shares = same * source.shares + (1 - same) * predicted / predicted.sum()
    ridge = KernelRidge(np.vstack([space.embed(blended(diagnosis.moves, source.rows)), points]))
    trained = smoothed
    for _ in range(_SELF_TRAINING_ROUNDS):
        labels = np.vstack([source.indicators, balanced(trained**4, b, shares)])
        # Each row is predicted without its own label, which would only confirm itself.
        scores = ridge.held_out(labels - shares)[len(source.rows) :] + shares
        trained = _smoothed(balanced(softmax(_SHARPNESS * scores, axis=1), b, shares), graph, 0.5)
    trust = 0.6 * clustering
    return (1 - trust) * smoothed + trust * balanced(trained**4, b, shares)


def _smoothed(probabilities: Array, graph: sparse.csr_array, strength: float) -> Array:
    """Spread labels over a graph (Zhou et al., 2004)."""
    found = probabilities
    for _ in range(_SMOOTHING_STEPS):
        found = strength * (graph @ found) + (1 - strength) * probabilities
    return found


def balanced(probabilities: Array, weights: Array, shares: Array) -> Array:
    """Scale towards the entropic plan from the rows to the classes' shares, by Sinkhorn's iteration."""
    kernel = probabilities + 1e-9
    scaling = np.ones(len(shares))
    for _ in range(_SINKHORN_STEPS):
        scaling = shares / (weights / (kernel @ scaling) @ kernel)
    return kernel * scaling / (kernel @ scaling)[:, None]
