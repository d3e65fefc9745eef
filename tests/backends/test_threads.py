import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

from skot import solve
from skot.backends.threads import map_and_sum, thread_count
from skot.geometry import PointCloud
from tests.problems import awkward

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def threaded_cost(_=None):
    X, Y, a, b = awkward(0, 600, 500)
    return solve(PointCloud(X, Y), a, b, reg=0.1).cost


def test_map_and_sum_keeps_order_and_passes_errors_on():
    assert map_and_sum(lambda k: (-k, k), range(7), 3) == ([0, -1, -2, -3, -4, -5, -6], 21)
    with pytest.raises(ZeroDivisionError):
        map_and_sum(lambda k: (1 / (k - 1), 0), range(4), 2)


def test_concurrent_solves_agree_and_leave_blas_as_it_was():
    expected, before = threaded_cost(), threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(threaded_cost, range(8))) == [expected] * 8
    assert threadpool_info() == before


def test_the_pool_shrinks_under_limits_and_in_workers():
    with threadpool_limits(1):
        assert thread_count() == 1
    with parallel_config("loky", inner_max_num_threads=1):
        assert Parallel(2)(delayed(thread_count)() for _ in range(2)) == [1, 1]


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_pool_survives_a_fork():
    expected = threaded_cost()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(threaded_cost).get(timeout=120) == pytest.approx(expected)


LONG_SOLVE = """
import signal, numpy as np, skot
signal.signal(signal.SIGINT, signal.default_int_handler)
X, Y = np.random.default_rng(0).normal(size=(2, 300_000, 3))
skot.solve(skot.geometry.PointCloud(X[:999], Y[:999]), reg={reg})
try:
    print("solving", flush=True)
    skot.solve(skot.geometry.PointCloud(X, Y), reg={reg})
except KeyboardInterrupt:
    print("interrupted")
"""


@posix_only
@pytest.mark.parametrize("reg", [0, 0.01])
def test_ctrl_c_stops_a_solve_that_would_take_many_minutes(reg):
    command = [sys.executable, "-c", LONG_SOLVE.format(reg=reg)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "solving\n"
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=30)[0] == "interrupted\n"
        finally:
            process.kill()
