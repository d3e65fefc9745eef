"""Weighted points that stand for a stream, in bounded memory."""

from typing import TypedDict

import numpy as np
from scipy.spatial import KDTree

from skot._typing import Array
from skot.geometry import PointCloud
from skot.geometry.base import fold_weights


class Atoms(TypedDict):
    points: Array
    masses: Array  # which sum to 1
    h: Array  # a potential at the points, with the log-masses folded in


def make_atoms(points: Array, masses: Array, potential: Array | float = 0.0, epsilon: float = 1.0) -> Atoms:
    return Atoms(points=points, masses=masses, h=fold_weights(np.asarray(potential), masses, epsilon))


def scaled(atoms: Atoms, factor: float, epsilon: float) -> Atoms:
    h = fold_weights(atoms["h"], np.asarray(factor), epsilon)
    return Atoms(points=atoms["points"], masses=factor * atoms["masses"], h=h)


def blend(old: Atoms, new: Atoms, share: float, epsilon: float = 1.0) -> Atoms:
    """Return the mixture in which the new atoms, which come last, have that share."""
    old, new = scaled(old, 1 - share, epsilon), scaled(new, share, epsilon)
    points = np.vstack([old["points"], new["points"]])
    masses = np.append(old["masses"], new["masses"])
    return Atoms(points=points, masses=masses, h=np.append(old["h"], new["h"]))


def thin(atoms: Atoms, limit: int | None, rng: np.random.Generator, epsilon: float = 1.0) -> Atoms:
    """Halve atoms that are more than `limit`, without bias in any sum over them.

    Heavy atoms stay. The light ones are lined up along a k-d tree and cut into runs of equal mass, each of
    which one random member takes over. Merging a run into its mean would instead shrink the distribution.
    """
    masses = atoms["masses"]
    if limit is None or len(masses) <= limit:
        return atoms
    count = max(limit // 2, 1)
    order = np.argsort(-masses)[: np.count_nonzero(masses)]
    factors = np.zeros(len(masses))
    if len(order) <= count:
        factors[order] = 1
    else:
        runs = np.cumsum(masses[order][::-1])[::-1][:count] / np.arange(count, 0, -1)
        n_heavy = int(np.argmax(masses[order[:count]] <= runs))
        light = order[n_heavy:][KDTree(atoms["points"][order[n_heavy:]], leafsize=2).indices]
        levels = (np.arange(count - n_heavy) + rng.random(count - n_heavy)) * runs[n_heavy]
        wins = np.bincount(np.searchsorted(np.cumsum(masses[light])[:-1], levels), minlength=len(light))
        factors[order[:n_heavy]] = 1
        factors[light[wins > 0]] = wins[wins > 0] * runs[n_heavy] / masses[light[wins > 0]]
    kept = np.flatnonzero(factors)
    h = fold_weights(atoms["h"][kept], factors[kept], epsilon)
    return Atoms(points=atoms["points"][kept], masses=masses[kept] * factors[kept], h=h)


def soft_transform(cloud: PointCloud, points: Array, atoms: Atoms, epsilon: float) -> Array:
    """Return the potential at `points` that answers the atoms. Only the cloud's metric is used."""
    return cloud.between(points, atoms["points"]).softmin(atoms["h"], epsilon)


def value_and_error(cloud: PointCloud, source: Atoms, target: Atoms, epsilon: float) -> tuple[float, float]:
    """Return two potentials' value (Mensch and Peyré, 2020, equation 7), and their marginal error.

    Each potential is completed by its soft transform, and the two results are averaged.
    """
    value = error = 0.0
    for side, rows, columns in ((cloud, source, target), (cloud.T, target, source)):
        a, b = rows["masses"], columns["masses"]
        costs = side.between(rows["points"], columns["points"])
        softmins, sums, _ = costs.sweep(columns["h"], epsilon, a, False)
        value += a @ softmins + b @ (columns["h"] - epsilon * np.log(b))
        error += np.abs(sums - b).sum()
    return float(value / 2), float(error / 2)


class Mixture(TypedDict):
    """One side of online Sinkhorn (Mensch and Peyré, 2020, Algorithm 1, by their equation 6)."""

    current: Atoms
    average: Atoms  # of the current ones over time; it ends with the same points as they


def absorb(mixture: Mixture, batch: Atoms, step: float, averaging: float, epsilon: float) -> Mixture:
    """Give the batch the share `step` of the mixture, which gets the share `averaging` of the average."""
    current = blend(mixture["current"], batch, step, epsilon)
    average = scaled(blend(mixture["average"], batch, 0.0, epsilon), 1 - averaging, epsilon)
    added = scaled(current, averaging, epsilon)
    tail = slice(-len(current["h"]), None)
    average["masses"][tail] += added["masses"]
    average["h"][tail] = epsilon * np.logaddexp(average["h"][tail] / epsilon, added["h"] / epsilon)
    return Mixture(current=current, average=average)


def restart(
    mixture: Mixture, current: Atoms, limit: int | None, rng: np.random.Generator, epsilon: float
) -> Mixture:
    """Go on from other atoms, or from these thinned if they are more than `limit`. The average is kept."""
    current = thin(current, limit, rng, epsilon)
    if np.array_equal(current["points"], mixture["current"]["points"]):
        return Mixture(current=current, average=mixture["average"])
    thinned = thin(mixture["average"], limit, rng, epsilon)
    return Mixture(current=current, average=blend(thinned, current, 0.0, epsilon))
