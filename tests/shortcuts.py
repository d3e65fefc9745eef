"""Making small problems take the paths that are meant for large ones."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

_GENERAL = {
    "skot.solvers.linear.solve": {"_MAX_DIRECT_ENTRIES": 0},
    "skot.solvers.linear.entropic.small_driver": {"_MAX_ENTRIES": 0},
}
_TREES = {
    **_GENERAL,
    "skot.solvers.linear.exact.bounded": {"_MAX_CHAINED_COLUMNS": 0},
    "skot.geometry.spatial.pruned": {"_MIN_TREE_PAIRS": 0, "_MIN_PAIRS_PER_POINT": 0, "_WORTHWHILE": 1e300},
    "skot.geometry.spatial.search": {"_VISIT_COST": 0},
    "skot.geometry.spatial.layout": {"_BLOCK_TIME": 100.0, "_CUT_TIME": 0.0, "_COLUMN_TIME": 0.0},
    "skot.solvers.linear.entropic.kernels": {
        "_SMALL": 0,
        "_LEAST_TIME_IN_BLOCKS": 0,
        "_DENSE_TIME": 1e9,
        "_SPARSE_TIME": 1e9,
    },
}
SHORTCUTS = {
    "general": [_GENERAL],
    "blocks": [_TREES],
    "transforms": [_TREES, {"skot.geometry.spatial.layout": {"PAIR_TIME": 2e4, "_BLOCK_TIME": 1e6}}],
    "patches": [
        _TREES,
        {
            "skot.solvers.linear.exact.driver": {
                "is_small": lambda n, m: False,
                "_MIN_COARSENED_SIDE": 8,
                "_MIN_SMOOTHED_SIDE": 0,
            },
            "skot.solvers.linear.exact.pricing": {"MAX_COMPLETE_ENTRIES": 0, "_FIRST_ARCS": 2},
            "skot.solvers.linear.exact.simplex": {
                "_MIN_PATCHED_NODES": 0,
                "_PATCHED_SHIFT": -1,
                "_MIN_MIXED_ARCS": 0,
            },
        },
    ],
    "samples": [
        _GENERAL,
        {
            "skot.solvers.linear.entropic.kernels": {"_build_matrix": lambda *_: None},
            "skot.solvers.linear.entropic.sampled": {"_MIN_ENTRIES_PER_POINT": 0, "_SAMPLE_TIME": 4.0},
        },
    ],
}


@contextmanager
def shortcut(name):
    with ExitStack() as stack:
        for settings in SHORTCUTS.get(name, []):
            for module, values in settings.items():
                stack.enter_context(patch.multiple(module, **values))
        yield
