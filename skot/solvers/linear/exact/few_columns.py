"""Transport to a few bounded columns, by successive shortest paths between the columns themselves.

Given potentials, every row goes to its best column. What that leaves over- or underfull is mended by chains
of moves, each the cheapest from one column to the next. So good potentials leave little to do, where a
simplex would build its whole basis again. One more node, the reserve, lets a column's due move within its
bounds.
"""

from typing import NamedTuple

import numpy as np

from skot._typing import Array
from skot.backends.compiled.jit import frozen, in_place

_ROUNDING = 1e-14  # as a share of the mass
_MAX_CHAINS_PER_ROW = 10


class _Network(NamedTuple):
    costs: Array
    flows: Array
    members: Array  # each column's rows, of which the first `counts` are in use
    counts: Array
    steps: Array  # the least cost of moving a unit from one column to another
    movers: Array  # the row that does so


def shortest_chains(
    costs: Array, a: Array, lower: Array, upper: Array, guess: Array
) -> tuple[Array, Array, int]:
    """Return the dense plan, the potentials, and the number of chains, which is -1 if they found no end."""
    n, m = costs.shape
    network = _Network(
        frozen(costs),
        flows=np.zeros((n, m)),
        members=np.empty((m, n), np.int32),
        counts=np.zeros(m, np.int64),
        steps=np.full((m, m), np.inf),
        movers=np.zeros((m, m), np.int64),
    )
    g = np.append(guess, 0.0)
    loads = np.zeros(m)
    _assign_rows(network, a, g, loads)
    dues = np.where(guess > 0, lower, np.where(guess < 0, upper, np.clip(loads, lower, upper)))
    excess = np.append(loads - dues, dues.sum() - loads.sum())
    search = np.empty(m + 1), np.empty(m + 1, np.int64), np.empty(m + 1, np.bool_), np.empty(m, np.int64)
    n_chains = _mend(network, lower, upper, dues, excess, g, _ROUNDING * a.sum(), *search)
    return network.flows, np.where((lower < dues) & (dues < upper), 0, g[:m] - g[m]), n_chains


@in_place
def _assign_rows(network: _Network, a: Array, g: Array, loads: Array) -> None:
    for i in range(len(a)):
        least = np.inf
        best = 0
        for j in range(len(loads)):
            reduced = network.costs[i, j] - g[j]
            best = j if reduced < least else best
            least = min(least, reduced)
        if a[i] > 0:
            loads[best] += a[i]
            _add(network, i, best, a[i])


@in_place
def _add(network: _Network, i: int, j: int, amount: float) -> None:
    if network.flows[i, j] == 0:
        network.members[j, network.counts[j]] = i
        network.counts[j] += 1
        for other in range(len(network.counts)):
            step = network.costs[i, other] - network.costs[i, j]
            if step < network.steps[j, other]:
                network.steps[j, other] = step
                network.movers[j, other] = i
    network.flows[i, j] += amount


@in_place
def _remove(network: _Network, i: int, j: int, amount: float, stale: Array) -> None:
    """If the row has wholly left, find new movers in its place."""
    network.flows[i, j] -= amount
    if network.flows[i, j] > 0:
        return
    n_stale = 0
    for other in range(len(network.counts)):
        if network.movers[j, other] == i:
            network.steps[j, other] = np.inf
            stale[n_stale] = other
            n_stale += 1
    kept = 0
    for place in range(network.counts[j]):
        row = network.members[j, place]
        if row == i:
            continue
        network.members[j, kept] = row
        kept += 1
        for k in range(n_stale):
            step = network.costs[row, stale[k]] - network.costs[row, j]
            if step < network.steps[j, stale[k]]:
                network.steps[j, stale[k]] = step
                network.movers[j, stale[k]] = row
    network.counts[j] = kept


@in_place
def _mend(
    network: _Network,
    lower: Array,
    upper: Array,
    dues: Array,
    excess: Array,
    g: Array,
    slack: float,
    distances: Array,
    parents: Array,
    is_reached: Array,
    stale: Array,
) -> int:
    """Send the excess along shortest chains, until none is above `slack`."""
    reserve = len(dues)
    for n_chains in range(_MAX_CHAINS_PER_ROW * (len(network.flows) + reserve)):
        is_done = True
        for node in range(reserve + 1):
            distances[node] = 0.0 if excess[node] > slack else np.inf
            is_done &= excess[node] <= slack
        if is_done:
            return n_chains
        end = _nearest_lack(network, lower, upper, dues, excess, g, distances, parents, is_reached)
        if end < 0:
            return -1
        amount = -excess[end]
        node = end
        while parents[node] >= 0:
            parent = parents[node]
            if node == reserve:
                amount = min(amount, upper[parent] - dues[parent])
            elif parent == reserve:
                amount = min(amount, dues[node] - lower[node])
            else:
                amount = min(amount, network.flows[network.movers[parent, node], parent])
            node = parent
        amount = min(amount, excess[node])
        excess[node] -= amount
        excess[end] += amount
        node = end
        while parents[node] >= 0:
            parent = parents[node]
            if node == reserve:
                dues[parent] = (
                    upper[parent] if amount == upper[parent] - dues[parent] else dues[parent] + amount
                )
            elif parent == reserve:
                dues[node] = lower[node] if amount == dues[node] - lower[node] else dues[node] - amount
            else:
                row = network.movers[parent, node]
                _remove(network, row, parent, amount, stale)
                _add(network, row, node, amount)
            node = parent
    return -1


@in_place
def _nearest_lack(
    network: _Network,
    lower: Array,
    upper: Array,
    dues: Array,
    excess: Array,
    g: Array,
    distances: Array,
    parents: Array,
    is_reached: Array,
) -> int:
    """Run Dijkstra's search up to a node that lacks mass, or return -1. The potentials follow."""
    reserve = len(dues)
    for node in range(reserve + 1):
        parents[node] = -1
        is_reached[node] = False
    while True:
        here = -1
        distance = np.inf
        for node in range(reserve + 1):
            if not is_reached[node] and distances[node] < distance:
                here = node
                distance = distances[node]
        if here < 0:
            return -1
        if excess[here] < 0:
            for node in range(reserve + 1):
                g[node] += min(distances[node], distance)
            return here
        is_reached[here] = True
        for node in range(reserve + 1):
            if node == reserve or here == reserve:
                is_open = node != here and (
                    dues[here] < upper[here] if node == reserve else dues[node] > lower[node]
                )
                step = 0.0 if is_open else np.inf
            else:
                step = network.steps[here, node]
            reached = distance + max(step + (g[here] - g[node]), 0.0)
            if reached < distances[node] and not is_reached[node]:
                distances[node] = reached
                parents[node] = here
