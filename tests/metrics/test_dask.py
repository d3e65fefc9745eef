"""The same calls on a real cluster of processes, on the loopback interface."""

import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin
from joblib import parallel_config
from numpy.testing import assert_array_equal

import skot
from skot.metrics import pairwise_distances
from tests.problems import histograms

ROWS, BINS = histograms(0, n=400, n_bins=30)
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


class EndsAWorker(SchedulerPlugin):
    """Kills the worker that holds the shared data, as soon as it has finished a tile."""

    name = "ends-a-worker"

    def __init__(self, processes):
        self.processes, self.holder, self.shared, self.finished_after = processes, None, set(), None

    def transition(self, key, start, finish, *args, worker=None, **kwargs):
        if (start, finish) != ("processing", "memory"):
            return
        if key.startswith("itself"):
            self.shared.add(key)
            self.holder = self.holder or worker
        elif self.finished_after is not None:
            self.finished_after += 1
        elif worker == self.holder:
            os.kill(self.processes[worker], signal.SIGTERM)
            self.finished_after = 0


def test_the_matrix_survives_the_end_of_a_worker(client):
    expected, processes = pairwise_distances(ROWS, support=BINS), client.run(os.getpid)
    plugin = EndsAWorker(processes)
    client.cluster.scheduler.add_plugin(plugin)
    with parallel_config(backend="dask"):
        found = pairwise_distances(ROWS, support=BINS, n_jobs=-1)
    assert_array_equal(found, expected)
    assert plugin.finished_after > 0
    assert plugin.holder not in client.scheduler_info()["workers"]
    assert len(plugin.shared) == 1


def test_estimators_on_a_cluster(client):
    estimators = (
        skot.WassersteinKNeighborsTransformer(3, BINS),
        skot.LinearWassersteinEmbedding(8, support=BINS),
    )
    expected = estimators[0].fit_transform(ROWS).toarray(), estimators[1].fit_transform(ROWS)
    with parallel_config(backend="dask"):
        found = estimators[0].fit_transform(ROWS).toarray(), estimators[1].fit_transform(ROWS)
    assert_array_equal(np.hstack(found), np.hstack(expected))
