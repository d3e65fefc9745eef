"""Run every benchmark, or the sections that are named, and write their figures into doc/benchmarks.md."""

import inspect
import platform
import re
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

from sklearn.exceptions import ConvergenceWarning

from benchmarks import (
    accuracy,
    adaptation,
    barycenters,
    cells,
    distributions,
    extensions,
    gradients,
    gromov,
    kernels,
    large_estimators,
    processes,
    relaxations,
    scale,
    speed,
    tables,
)
from benchmarks.data import MissingDataError
from benchmarks.papers import abid_gower, genevay, mensch_peyre
from skot.backends.threads import thread_count

# A section's docstring is its heading and method; it returns its figures as Markdown.
SECTIONS = [
    speed.against_pot,
    speed.small_problems,
    speed.small_epsilon,
    speed.against_ott,
    gradients.gradients,
    gradients.batched_losses,
    gradients.transfers,
    speed.dotmark,
    speed.batches,
    speed.cross_validation,
    scale.growth,
    scale.time_against_size,
    scale.large_peers,
    scale.real_clouds,
    scale.on_dask,
    processes.start_up,
    kernels.kernel_limits,
    adaptation.shifts,
    adaptation.label_free,
    tables.raw_data,
    tables.report,
    accuracy.adaptation,
    accuracy.published_protocol,
    accuracy.label_shift,
    speed.many_rows,
    large_estimators.wide_adapter,
    large_estimators.million_rows,
    distributions.collections,
    distributions.sliced,
    distributions.collection_memory,
    distributions.classification,
    barycenters.barycenters,
    barycenters.alignment,
    gromov.gromov,
    gromov.gromov_accuracy,
    relaxations.low_rank_gromov,
    relaxations.relaxations,
    relaxations.bounded_clusters,
    cells.cells,
    cells.stochastic_solvers,
    cells.streams,
    extensions.graphs,
    extensions.paths,
    extensions.exact_solvers,
    extensions.other_problems,
    genevay.genevay,
    abid_gower.abid_gower,
    mensch_peyre.mensch_peyre,
]
_PACKAGES = (
    "skot",
    "numpy",
    "scipy",
    "numba",
    "scikit-learn",
    "POT",
    "skada",
    "ott-jax",
    "jax",
    "geomloss",
    "pykeops",
    "lapjv",
    "k-means-constrained",
    "torch",
)
_INTRODUCTION = """# Benchmarks

`make benchmark` reruns everything and rewrites this page; `python -m benchmarks small_epsilon` does so for
one section. The sections on real data need `SKOT_DATA` to name the folder that holds it.

Synthetic problems are two samples of n points, each from its own mixture of five Gaussians in d dimensions,
under the squared Euclidean cost. Times run from points to result, after compilation. A ratio is the peer's
time over ours in the same run, as the median and range over three problems. The machine is shared and
noisy, so trust ratios more than times.

Python {python}, {packages}."""


def _processor():
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    vectors = " (AVX-512)" if "avx512f" in info else " (AVX2)" if "avx2" in info else ""
    return (name[1] if name else platform.processor()) + vectors


def _write(page, texts):
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    introduction = _INTRODUCTION.format(python=platform.python_version(), packages=packages)
    sections = [texts[heading] for heading in map(_heading, SECTIONS) if heading in texts]
    page.write_text("\n\n".join([introduction, *sections]) + "\n", encoding="utf-8")


def _heading(section):
    return inspect.getdoc(section).splitlines()[0]


def main(names):
    warnings.simplefilter("error", ConvergenceWarning)
    page = Path(__file__).parents[1] / "doc" / "benchmarks.md"
    parts = re.split(r"\n(?=## )", page.read_text("utf-8")) if page.exists() else []
    texts = {part.splitlines()[0]: part.strip() for part in parts}
    by_name = {section.__name__: section for section in SECTIONS}
    for name in names or by_name:
        section = by_name[name]
        try:
            figures = section(page.parent)
        except MissingDataError as error:
            print(f"{name} was not run: {error}.")
            continue
        origin = f"Section `{name}`, on {_processor()} with {thread_count()} threads."
        texts[_heading(section)] = f"{inspect.getdoc(section)}\n\n{figures}\n\n{origin}"
        print(texts[_heading(section)], end="\n\n", flush=True)
        _write(page, texts)


if __name__ == "__main__":
    main(sys.argv[1:])
