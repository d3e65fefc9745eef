"""A real Dask cluster of processes, on the loopback interface."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def local_client(**sizes):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(**sizes, **options) as cluster, Client(cluster) as client:
        yield client
