"""The sections on gradients."""

from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np

import skot
from benchmarks.data import clouds, mean_squared_distance
from benchmarks.timing import SEEDS, Race, race_row, table, timed

_TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)


def gradients(folder):
    """## Gradients beside GeomLoss

    The Sinkhorn divergence and its `backward()` in one cloud, on float32 CPU tensors with n = 5,000, d = 3
    and ε = 0.01 × the mean cost. GeomLoss has no tolerance: it anneals ε by the factor `scaling` and stops.
    Its `"tensorized"` backend runs. For equal accuracy we take the
    loosest `tol` at which both our value and our gradient are as close as its own to a float64 solve at
    1e-10. The last column is its relative L2 error in the gradient. Our default `tol` is 1e-6.
    """
    rows = []
    for scaling, tol in ((0.5, None), (0.9, None), (0.5, 1e-6)):
        races, errors = zip(*(_contest(seed, scaling, tol) for seed in SEEDS), strict=True)
        problem = "Default against default" if tol else "Equal accuracy"
        rows.append([*race_row(problem, f"`scaling={scaling}`", races), f"{np.median(errors):.1%}"])
    return table(["Problem", "Peer", "skot", "Peer's time", "Ratio", "Range", "Peer's error"], rows)


def batched_losses(folder):
    """## Batches of losses

    Forward and backward in one side, on float32 CPU tensors of shape (B, n, 3), beside GeomLoss's
    `"tensorized"` backend. Each pair is a synthetic problem of its own. Both sides keep their default
    accuracy. ε is 0.01 × the mean cost, or that of GeomLoss's default `blur=0.05`. Errors are relative L2
    errors of the gradient, against a float64 solve at 1e-10.
    """
    rows = []
    for size, n in ((64, 64), (16, 512)):
        batches = [_batch(size, n, seed) for seed in SEEDS]
        for name, contest in _BATCH_CONTESTS.items():
            races, errors = zip(*(_batch_race(X, Y, *contest(X, Y)) for X, Y in batches), strict=True)
            ours, theirs = np.median(errors, axis=0)
            row = race_row(f"({size}, {n}, 3), {name}", "`SamplesLoss`", races)
            rows.append([*row, f"{ours:.0e}", f"{theirs:.0e}"])
    return table(["Problem", "Peer", "skot", "Peer's time", "Ratio", "Range", "Our error", "Its error"], rows)


def transfers(folder):
    """## Transfers from a device

    Counted on array-api-strict's mock device, for float32 input of 200 points with d = 3. No real GPU was
    used. A solve is of a cost matrix, and includes its plan and the gradient in that matrix.
    """
    import array_api_strict as xp

    X, Y = (xp.asarray(side, device=xp.Device("device1")) for side in _batch(16, 200, 0))
    costs = xp.sum((X[0, :, None, :] - Y[0, None, :, :]) ** 2, axis=2)

    def solved(**parameters):
        transport = skot.solve(costs, **parameters)
        transport.plan()
        transport.gradient("cost")
        return f"{transport.n_iter}"

    calls = {f"`solve`, `reg={reg}`": partial(solved, reg=reg) for reg in (0.1, 0.01, 0.001)}
    calls["`solve`, `reg=0.1`, `tau=10`"] = partial(solved, reg=0.1, tau=10)
    for name in (
        "sinkhorn_divergence",
        "sliced_wasserstein_distance",
        "gaussian_distance",
        "energy_distance",
    ):
        calls[f"`{name}`, 16 pairs"] = partial(getattr(skot.metrics, name), X, Y)
    rows = []
    for name, call in calls.items():
        with ExitStack() as stack:
            spies = [
                stack.enter_context(
                    patch.object(type(X), one, autospec=True, side_effect=getattr(type(X), one))
                )
                for one in ("__matmul__", "__dlpack__", "__float__", "__bool__", "__int__")
            ]
            passes = call()
        dtypes = {str(one.args[0].dtype).rpartition(".")[2] for one in spies[0].call_args_list}
        counts = sum(spy.call_count for spy in spies[2:]), spies[1].call_count
        rows.append(
            [name, passes if isinstance(passes, str) else "", *map(str, counts), " and ".join(sorted(dtypes))]
        )
    return table(["Call", "Passes", "Scalars read", "Arrays copied", "Computes in"], rows)


def _batch(size, n, seed):
    return np.stack([clouds(n, 3, size * seed + k) for k in range(size)], axis=1).astype(np.float32)


def _peer(kind, factor, **parameters):
    from geomloss import SamplesLoss

    loss = SamplesLoss(kind, backend="tensorized", **parameters)
    return lambda x, y: factor * loss(x, y)


def _sinkhorn(epsilon, scaling=0.5):
    """Return our loss, the peer's and the true one. The peer's cost is half of ours."""
    ours = partial(skot.metrics.sinkhorn_divergence, epsilon=epsilon)
    return ours, _peer("sinkhorn", 2, blur=(epsilon / 2) ** 0.5, scaling=scaling), partial(ours, tol=1e-10)


def _discrepancy(loss, kind, **parameters):
    ours = partial(loss, squared=True)
    return ours, _peer(kind, 2, **parameters), ours


_BATCH_CONTESTS = {
    "Sinkhorn": lambda X, Y: _sinkhorn(0.01 * float(np.mean(list(map(mean_squared_distance, X, Y))))),
    "Sinkhorn, `blur=0.05`": lambda X, Y: _sinkhorn(0.005),
    "energy": lambda X, Y: _discrepancy(skot.metrics.energy_distance, "energy"),
    "MMD": lambda X, Y: _discrepancy(
        partial(skot.metrics.maximum_mean_discrepancy, gamma=0.5), "gaussian", blur=1.0
    ),
}


def _differentiated(loss, X, Y, dtype=np.float32):
    import torch

    x = torch.tensor(X.astype(dtype), requires_grad=True)
    value = loss(x, torch.tensor(Y.astype(dtype))).sum()
    value.backward()
    return value.item(), x.grad.numpy()


def _errors(found, truth):
    return np.array([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, truth, strict=True)])


def _batch_race(X, Y, ours, theirs, exact):
    truth = _differentiated(exact, X, Y, np.float64)
    times, results = zip(
        *(timed(partial(_differentiated, loss, X, Y)) for loss in (ours, theirs)), strict=True
    )
    return Race(*times), [_errors(found, truth)[1] for found in results]


def _contest(seed, scaling, tol):
    X, Y = (one.astype(np.float32) for one in clouds(5000, 3, seed))
    ours, theirs, exact = _sinkhorn(0.01 * float(mean_squared_distance(X, Y)), scaling)
    truth = _differentiated(exact, X, Y, np.float64)
    their_time, found = timed(partial(_differentiated, theirs, X, Y))
    their_errors = _errors(found, truth)

    def run(tol):
        return _differentiated(partial(ours, tol=tol), X, Y)

    tol = tol or next(one for one in _TOLERANCES if all(_errors(run(one), truth) <= their_errors))
    return Race(timed(lambda: run(tol))[0], their_time), their_errors[1]
