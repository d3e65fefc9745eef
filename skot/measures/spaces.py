"""Reading collections whose samples are compared by their own distances, and so need share no space."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skot._frames import is_frame
from skot._scaling import without_negligible
from skot._typing import Array
from skot._validation import as_points, check_masses, check_structure
from skot.measures.collection import Collection, stack_clouds
from skot.measures.graph import Graph
from skot.measures.reading import read_cloud


def read_spaces(X: Any, name: str, is_precomputed: bool, like: Collection | None = None) -> Collection:
    """Read a list of graphs and clouds. With `is_precomputed`, plain arrays are structures."""
    if sparse.issparse(X) or is_frame(X) or not hasattr(X, "__len__") or not len(X):
        raise ValueError(f"{name} must be a list of at least one Graph or cloud; got {type(X).__name__}.")
    samples = []
    width = None if like is None else like.dimension
    for i, sample in enumerate(X):
        samples.append(read_space(sample, None, f"Sample {i} of {name}", "", is_precomputed))
        found = samples[-1][1].shape[1]
        if found != (width := found if width is None else width):
            raise ValueError(f"Sample {i} of {name} has {found} features a node, but others have {width}.")
    return stack_spaces(samples)


def read_space(
    sample: Any, weights: Any, name: str, weights_name: str, is_precomputed: bool
) -> tuple[dict[str, Array], Array, Array]:
    """Return the space, the features and the weights of the nodes that have any."""
    if hasattr(sample, "is_directed"):  # NumPy would read its nodes' names as points.
        raise ValueError(f"{name} is a NetworkX graph: convert it with Graph.from_networkx.")
    if isinstance(sample, Graph) and weights is not None:
        raise ValueError(f"{name} is a Graph, which has its own weights: leave {weights_name} out.")
    if not (isinstance(sample, Graph) or is_precomputed):
        points, a = read_cloud(sample, weights, name, weights_name)
        a = without_negligible(a)
        return {"points": points[a > 0]}, np.empty((np.count_nonzero(a), 0), points.dtype), a[a > 0]
    graph = sample if isinstance(sample, Graph) else Graph(sample, weights=weights)
    structure = check_structure(graph.structure, name)
    a = check_masses(graph.weights, f"{name}'s weights", len(structure), f"it has {len(structure)} nodes")
    features = np.empty((len(a), 0))
    if graph.features is not None:
        features = as_points(graph.features, f"{name}'s features")
    if len(features) != len(a):
        raise ValueError(f"{name} has {len(a)} nodes, but features for {len(features)}.")
    return {"structure": structure[np.ix_(a > 0, a > 0)]}, features[a > 0], a[a > 0]


def stack_spaces(samples: list[tuple[dict[str, Array], Array, Array]]) -> Collection:
    spaces = np.array([space for space, _, _ in samples], dtype=object)
    dtype = np.result_type(*{array.dtype for space in spaces for array in space.values()})
    clouds = stack_clouds([sample[1:] for sample in samples], is_exact=True)
    return replace(clouds, spaces=spaces, dtype=dtype)
