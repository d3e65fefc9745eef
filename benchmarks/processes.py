"""Sections that need a fresh process."""

import json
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


def in_own_process(function, *arguments):
    """Return what a function of the benchmarks gives, and its process's peak memory in bytes."""
    code = f"from {function.__module__} import {function.__name__}\n"
    code += f"import json; print(json.dumps({function.__name__}{arguments!r}))"
    result, _, kibibytes = _run(_MEASURED.format(code=code)).decode().splitlines()
    return json.loads(result), 1024 * float(kibibytes)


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
