"""Sections that need a fresh process."""

import json
import os
import subprocess
import sys
import tempfile

from benchmarks.timing import seconds, table, timed

_MEASURED = """
import re, pathlib, time, skot
start = time.perf_counter()
{code}
print(time.perf_counter() - start)
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
_FIRST_CALL = """
import time
start = time.perf_counter()
import numpy as np, skot
imported = time.perf_counter()
X, Y = np.random.default_rng(0).normal(size=(2, 1000, 2))
x, y = X[:20], Y[:20]
{call}
print(imported - start, time.perf_counter() - imported)
"""
_FIRST_CALLS = {
    "`wasserstein_distance`, 2 points": "skot.metrics.wasserstein_distance(X[:1], Y[:1])",
    "`wasserstein_distance`, 300 points": "skot.metrics.wasserstein_distance(X[:300], Y[:300])",
    "`pairwise_distances`, 10 clouds of 20": "skot.metrics.pairwise_distances(np.split(X[:200], 10))",
    "`pairwise_distances`, 50 clouds of 20": "skot.metrics.pairwise_distances(np.split(X, 50))",
    "`gromov_wasserstein_distance`, 20 points": "skot.metrics.gromov_wasserstein_distance(x, y)",
    "`solve_gromov`, 20 points": "skot.solve_gromov(x @ x.T, y @ y.T)",
    "`solve_gromov`, 100 points": "skot.solve_gromov(X[:100] @ X[:100].T, Y[:100] @ Y[:100].T)",
    "`sinkhorn_divergence`, 20 points": "skot.metrics.sinkhorn_divergence(x, y)",
    "`sinkhorn_divergence`, a batch": "skot.metrics.sinkhorn_divergence(X.reshape(20, 50, 2), y)",
    "`sliced_wasserstein_distance`": "skot.metrics.sliced_wasserstein_distance(X, Y)",
    "`solve`, exact, 20 points": "skot.solve(x @ y.T)",
    "`solve`, entropic, 20 points": "skot.solve(x @ y.T, reg=0.1)",
    "`solve`, exact, 1,000 points": "skot.solve(skot.geometry.PointCloud(X, Y))",
    "`solve`, entropic, 1,000 points": "skot.solve(skot.geometry.PointCloud(X, Y), reg=0.1)",
    "`BarycentricMapping`, 100 rows": "skot.BarycentricMapping().fit_transform(X[:100], X_target=Y[:100])",
    "`AdaptedClassifier`, 1,000 rows": "skot.AdaptedClassifier().fit(X, X[:, 0] > 0, X_target=Y + 1)",
    "`WassersteinBarycenter`, 2 clouds": "skot.WassersteinBarycenter().fit([x, y])",
    "`BalancedKMeans`": "skot.BalancedKMeans(3).fit(X)",
    "`LaguerreAssignment`": "skot.LaguerreAssignment(y).fit(X)",
    "`solve_graph`": "skot.solve_graph(1 - np.eye(3), [1, 0, 0], [0, 0, 1])",
}


def _run(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, check=True, capture_output=True).stdout


def peak_memory(code):
    """Return the time that the code takes and the peak memory of its process, as text."""
    elapsed, kibibytes = map(float, _run(_MEASURED.format(code=code)).split())
    return seconds(elapsed), f"{kibibytes * 1024 / 1e9:.2f} GB"


def in_own_process(function, *arguments):
    """Return what a function of the benchmarks gives, and its process's peak memory in bytes."""
    code = f"from {function.__module__} import {function.__name__}\n"
    code += f"import json; print(json.dumps({function.__name__}{arguments!r}))"
    result, _, kibibytes = _run(_MEASURED.format(code=code)).decode().splitlines()[-3:]
    return json.loads(result), 1024 * float(kibibytes)


def start_up(folder):
    """## Start-up

    The first call in a new process, after `import skot`. The ratio is the call's time with an empty compile
    cache over that of the import, nearly all of which is scikit-learn's and Numba's. The smallest distances
    run as Python. The last column follows `python -m skot.precompile`.
    """
    rows = []
    with tempfile.TemporaryDirectory() as filled:
        filling = timed(lambda: _run("from skot.precompile import main; main([])", NUMBA_CACHE_DIR=filled))[0]
        for name, call in _FIRST_CALLS.items():
            code = _FIRST_CALL.format(call=call)
            with tempfile.TemporaryDirectory() as empty:
                importing, cold = map(float, _run(code, NUMBA_CACHE_DIR=empty).split())
            warm = float(_run(code, NUMBA_CACHE_DIR=filled).split()[1])
            rows.append(
                [name, seconds(importing), seconds(cold), f"**{cold / importing:.1f}**", seconds(warm)]
            )
            print(*rows[-1], flush=True)
    header = ["Call", "Import", "Empty cache", "Ratio", "Filled cache"]
    return f"{table(header, rows)}\n\nFilling the cache takes {seconds(filling)}."
