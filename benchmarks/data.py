"""The problems: synthetic clouds, and real data from the folder that SKOT_DATA names."""

import os
import re
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

import skot


class MissingDataError(Exception):
    pass


def clouds(n, d, seed=0):
    """Draw two samples of n points, each from its own mixture of five Gaussians."""
    rng = np.random.default_rng(seed)
    samples = []
    for _ in range(2):
        centres = rng.normal(scale=2, size=(5, d))
        samples.append(centres[rng.integers(5, size=n)] + rng.normal(size=(n, d)))
    return samples


def mean_squared_distance(X, Y):
    return X.var(axis=0).sum() + Y.var(axis=0).sum() + np.sum((X.mean(axis=0) - Y.mean(axis=0)) ** 2)


def load(name):
    if "SKOT_DATA" not in os.environ:
        raise MissingDataError(f"set SKOT_DATA to the folder that holds {name}.npz")
    return np.load(Path(os.environ["SKOT_DATA"], f"{name}.npz"))


def office_caltech():
    """Return the four domains as (X, y), with rows divided by their sum and then z-scored."""
    data, domains = load("office_caltech_surf"), []
    for name in ("amazon", "caltech", "dslr", "webcam"):
        X = data[f"X_{name}"].astype(float)
        X /= X.sum(axis=1, keepdims=True)
        domains.append(((X - X.mean(axis=0)) / X.std(axis=0), data[f"y_{name}"]))
    return domains


def digits_pair():
    """Return MNIST and USPS as (X, y), with rows of unit length."""
    data = load("mnist_usps_pair")
    rows = {name: data[f"X_{name}"].astype(float) for name in ("mnist", "usps")}
    return [(X / np.linalg.norm(X, axis=1, keepdims=True), data[f"y_{name}"]) for name, X in rows.items()]


def mnist():
    data = load("mnist_5k")
    return data["X"].astype(float), data["y"]


def bbcsport():
    """Return word counts, labels, groups of equal documents, and the words' vectors."""
    data = load("wmd_bbcsport")
    shape = len(data["y"]), len(data["embeddings"])
    counts = sparse.csr_array((data["counts"], data["indices"], data["indptr"]), shape=shape, dtype=float)
    return counts, data["y"], data["duplicate_group"], data["embeddings"]


def cytometry():
    """Return the cells, their types, their samples, and the centres that measured them."""
    data = load("hipc_flow")
    names, sizes = data["sample_names"], np.diff(data["sample_ptr"])
    centres = [re.match(r"\D+", name)[0] for name in names]
    return data["X"].astype(float), data["y"], np.repeat(names, sizes), np.repeat(centres, sizes)


def molecules(name):
    """Return shortest-path graphs and their classes. Atom types are one-hot; BZR has coordinates instead."""
    data, graphs = load(f"graphs_{name}"), []
    nodes, edges, labels = (
        data["node_ptr"],
        np.split(data["edges"], data["edge_ptr"][1:-1]),
        data["node_labels"],
    )
    features = data["node_attributes"] if name == "bzr" else labels[:, None] == np.unique(labels)
    for first, last, pairs in zip(nodes, nodes[1:], edges, strict=False):
        adjacency = np.zeros((last - first, last - first))
        adjacency[*pairs.T] = 1
        graphs.append(skot.Graph.from_adjacency(adjacency + adjacency.T, features[first:last]))
    return graphs, data["y"]


def snareseq():
    """Return the ATAC and the RNA features of the same cells, in rows of unit length."""
    data = load("snareseq")
    return [normalize(data[name].astype(float)) for name in ("X_atac", "X_rna")]


def scot_structure(rows):
    paths = shortest_path(
        kneighbors_graph(rows, 110, metric="correlation", include_self=True), directed=False
    )
    longest = paths[paths < np.inf].max()
    return np.minimum(paths, longest) / longest
