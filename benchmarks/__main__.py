"""Run every benchmark and write doc/benchmarks.md, or name some sections to only print those."""

import inspect
import platform
import re
import sys
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

from sklearn.exceptions import ConvergenceWarning

from benchmarks import accuracy, kernels, processes, speed
from benchmarks.data import MissingDataError
from skot.backends.threads import thread_count

# A section's docstring is its heading and method; it returns its figures as Markdown.
SECTIONS = [
    speed.against_pot,
    speed.small_epsilon,
    speed.against_ott,
    speed.dotmark,
    speed.batches,
    speed.cross_validation,
    processes.memory,
    processes.start_up,
    kernels.kernel_limits,
    accuracy.adaptation,
]
_PACKAGES = ("skot", "numpy", "scipy", "numba", "scikit-learn", "POT", "ott-jax", "jax")
_INTRODUCTION = """# Benchmarks

`make benchmark` reruns everything and rewrites this page; `python -m benchmarks small_epsilon` prints one
section. The sections on real data need `SKOT_DATA` to name the folder that holds it.

Synthetic problems are two samples of n points, each from its own mixture of five Gaussians in d dimensions,
under the squared Euclidean cost. Times run from points to result, after compilation. A ratio is the peer's
time over ours in the same run, as the median and range over three problems. The machine is shared and
noisy, so trust ratios more than times.

Hardware: {processor}, {threads} threads. Python {python}, {packages}."""


def _processor():
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    vectors = " (AVX-512)" if "avx512f" in info else " (AVX2)" if "avx2" in info else ""
    return (name[1] if name else platform.processor()) + vectors


def _render(section, folder):
    try:
        figures = section(folder)
    except MissingDataError as error:
        figures = f"Not run: {error}."
    text = f"{inspect.getdoc(section)}\n\n{figures}"
    print(text, end="\n\n", flush=True)
    return text


def main(names):
    warnings.simplefilter("error", ConvergenceWarning)
    if names:
        by_name = {section.__name__: section for section in SECTIONS}
        with tempfile.TemporaryDirectory() as scratch:
            for name in names:
                _render(by_name[name], Path(scratch))
        return
    folder = Path(__file__).parents[1] / "doc"
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    introduction = _INTRODUCTION.format(
        processor=_processor(), threads=thread_count(), python=platform.python_version(), packages=packages
    )
    page = "\n\n".join([introduction, *(_render(section, folder) for section in SECTIONS)])
    (folder / "benchmarks.md").write_text(page + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
