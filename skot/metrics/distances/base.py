"""What pairwise loops and estimators ask of a distance between distributions."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from skot._frames import row_labels
from skot._labels import aligned
from skot._typing import Array, ArrayLike
from skot._validation import warn_if_too_small
from skot.backends.compiled.first_call import uncompiled_if_quick
from skot.backends.jobs import map_rows
from skot.measures.collection import Collection
from skot.measures.reading import read_collection, read_samples

_MAX_PYTHON_DIMENSION = 64
_MAX_RUN = 128  # samples along a tile's side


def calibration() -> Any:
    """Declare a field that `calibrated` fills, and that users cannot set."""
    return field(default=None, metadata={"calibration": True})


@dataclass(frozen=True)
class Distance(ABC):
    """A distance with its parameters. Fields are plain data, so estimators store `vars(distance)`.

    Collections are first `read`, the distance is `calibrated` on them, they are `prepared`, and then
    `between` compares any of their samples.
    """

    name: ClassVar[str]
    nogil: ClassVar[bool] = True  # whether threads can share the work
    needs_exact_weights: ClassVar[bool] = False  # because it divides by them, however small
    run_atoms: ClassVar[int] = 2**14  # about how many atoms a run of samples should hold
    summarise: ClassVar[Any] = None  # or a method (X, samples) that gives one row of `summaries` for each

    @classmethod
    def parameters(cls) -> list[str]:
        return [one.name for one in fields(cls) if "calibration" not in one.metadata]

    @property
    def kernel_exponent(self) -> float:
        """The power of the distance in its kernel, `exp(-gamma * distance**power)`."""
        return 2.0

    @property
    def channel_power(self) -> float:
        """The power of the distance whose mean over an image's channels is that of the whole."""
        return getattr(self, "p", self.kernel_exponent)

    def is_symmetric(self, X: Collection) -> bool:
        """Whether the order of a pair makes no difference, and a sample is at 0 from itself."""
        return True

    def read(self, X: Any, name: str, support: Any = None, like: Any = None, **more: Any) -> Collection:
        """Take the arguments of `read_collection`, and return what this distance compares."""
        metric = getattr(self, "metric", None)
        return read_collection(X, name, support, metric, like, is_exact=self.needs_exact_weights, **more)

    def unmixed(self, X: Any, Y: Any) -> tuple[Self, Any, Any]:
        """Return a distance and two samples that it can read, for raw tables if it takes them."""
        return self, X, Y

    def calibrated(self, X: Collection, Y: Collection) -> Self:
        """Settle what depends on the data, so that all pairs share it."""
        return self

    def prepared(self, X: Collection, n_jobs: int | None = None) -> Collection:
        if self.summarise is None:
            return X
        task = partial(self._summarise_run, X)
        return replace(X, summaries=map_rows(task, len(X), self.run_length(X), n_jobs, nogil=self.nogil))

    def prepared_here(self, X: Collection) -> Collection:
        """Likewise, without joblib: for a few samples, or inside a worker."""
        return X if self.summarise is None else replace(X, summaries=self.summarise(X, np.arange(len(X))))

    def _summarise_run(self, X: Collection, run: slice) -> Array:
        return self.summarise(X, np.arange(run.start, run.stop))

    def python_seconds(self, n: float, m: float) -> float:
        """Return about how long a pair of these sizes takes without compiling."""
        return math.inf

    def sparing_the_compiler(self, X: Collection, Y: Collection) -> AbstractContextManager[None]:
        """Within this, a few small comparisons do not wait for kernels to compile."""
        if X.dimension > _MAX_PYTHON_DIMENSION:
            return nullcontext()
        sizes = (float(np.mean(side.sizes**3.0)) ** (1 / 3) for side in (X, Y))  # The large ones count most.
        n_pairs = len(X) * len(Y) / (2 if X is Y else 1)
        return uncompiled_if_quick(n_pairs * self.python_seconds(*sizes))

    def run_length(self, X: Collection) -> int:
        return min(max(self.run_atoms * len(X) // len(X.atoms), 1), _MAX_RUN)

    @abstractmethod
    def between(self, X: Collection, Y: Collection, rows: Array, columns: Array) -> Array:
        """Return the distance from sample `rows[k]` of X to sample `columns[k]` of Y, for each k."""

    def of_samples(self, X: ArrayLike, Y: ArrayLike, a: ArrayLike, b: ArrayLike) -> float:
        a, b = aligned(a, row_labels(X), "a", "X"), aligned(b, row_labels(Y), "b", "Y")
        distance, X, Y = self.unmixed(X, Y)
        return distance.of_pair(*read_samples(X, Y, a, b, self.needs_exact_weights))

    def of_pair(self, X: Collection, Y: Collection) -> float:
        warn_if_too_small(X.points, Y.points)
        first = np.zeros(1, np.int64)
        with self.sparing_the_compiler(X, Y):
            distance = self.calibrated(X, Y)
            return float(
                distance.between(distance.prepared_here(X), distance.prepared_here(Y), first, first)[0]
            )
