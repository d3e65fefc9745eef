"""The section on gradients."""

import numpy as np

import skot
from benchmarks.data import clouds, mean_squared_distance
from benchmarks.timing import SEEDS, Race, race_row, table, timed

_TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)


def gradients(folder):
    """## Gradients beside GeomLoss

    The Sinkhorn divergence and its `backward()` in one cloud, on float32 CPU tensors with n = 5,000, d = 3
    and ε = 0.01 × the mean cost. GeomLoss has no tolerance: it anneals ε by the factor `scaling` and stops.
    Its `"tensorized"` backend runs, as the others need KeOps and a compiler. For equal accuracy we take the
    loosest `tol` at which both our value and our gradient are as close as its own to a float64 solve at
    1e-10. The last column is its relative L2 error in the gradient. Our default `tol` is 1e-6.
    """
    rows = []
    for scaling, tol in ((0.5, None), (0.9, None), (0.5, 1e-6)):
        races, errors = zip(*(_contest(seed, scaling, tol) for seed in SEEDS), strict=True)
        problem = "Default against default" if tol else "Equal accuracy"
        rows.append([*race_row(problem, f"`scaling={scaling}`", races), f"{np.median(errors):.1%}"])
    return table(["Problem", "Peer", "skot", "Peer's time", "Ratio", "Range", "Peer's error"], rows)


def _contest(seed, scaling, tol):
    import torch
    from geomloss import SamplesLoss

    X, Y = (one.astype(np.float32) for one in clouds(5000, 3, seed))
    epsilon = 0.01 * float(mean_squared_distance(X, Y))

    def differentiate(loss, dtype=torch.float32):
        x = torch.tensor(X, dtype=dtype, requires_grad=True)
        value = loss(x, torch.tensor(Y, dtype=dtype))
        value.backward()
        return value.item(), x.grad.numpy()

    def ours(tol):
        return lambda x, y: skot.metrics.sinkhorn_divergence(x, y, epsilon=epsilon, tol=tol)

    truth = differentiate(ours(1e-10), torch.float64)

    def errors(found):
        return np.array(
            [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, truth, strict=True)]
        )

    # Its cost is half of ours.
    peer = SamplesLoss("sinkhorn", blur=(epsilon / 2) ** 0.5, scaling=scaling, backend="tensorized")
    their_time, theirs = timed(lambda: differentiate(lambda x, y: 2 * peer(x, y)))
    tol = tol or next(one for one in _TOLERANCES if all(errors(differentiate(ours(one))) <= errors(theirs)))
    return Race(timed(lambda: differentiate(ours(tol)))[0], their_time), errors(theirs)[1]
