"""Sections that need a fresh process."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.timing import seconds, table

_MEASURED = """
import re, pathlib, time, skot
start = time.perf_counter()
{code}
print(time.perf_counter() - start)
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
_SOLVE = """
from benchmarks.data import clouds
assert skot.solve(skot.geometry.PointCloud(*clouds({n}, 3)), {arguments}).converged
"""
_FIT = """
import skot
from benchmarks.data import clouds
X, Y = clouds(100, 2)
skot.BarycentricMapping({reg}).fit(X, X_target=Y).transform(X)
"""


def _run(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, check=True, capture_output=True).stdout


def peak_memory(code):
    """Return the time that the code takes and the peak memory of its process, as text."""
    elapsed, kibibytes = map(float, _run(_MEASURED.format(code=code)).split())
    return seconds(elapsed), f"{kibibytes * 1024 / 1e9:.2f} GB"


def memory(folder):
    """## Memory

    The peak resident memory of the whole process, with d = 3 and default settings.
    """
    rows = []
    for name, n, arguments in [("Entropic, `reg=0.1`", 100_000, "reg=0.1"), ("Exact", 30_000, "")]:
        rows.append([f"{name}, n = {n:,}", *peak_memory(_SOLVE.format(n=n, arguments=arguments))])
    return table(["Problem", "Time", "Peak memory"], rows)


def start_up(folder):
    """## Start-up

    A whole process that imports skot, fits a mapping on 100 points and transforms them.
    """
    rows = []
    for reg in (0.1, 0):
        with tempfile.TemporaryDirectory() as cache:
            times = []
            for _ in range(2):
                start = time.perf_counter()
                _run(_FIT.format(reg=reg), NUMBA_CACHE_DIR=cache)
                times.append(time.perf_counter() - start)
        rows.append([f"`reg={reg}`", *map(seconds, times)])
    return table(["Fit", "Empty compile cache", "Next process"], rows)
