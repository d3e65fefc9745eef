"""Mappings between two distributions that are known only through streams of rows."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from itertools import count, islice
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.callback import CallbackSupportMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skot._progress import reports_progress, steps
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_magnitude, check_number, draw_seed
from skot.backends.threads import serial_blas
from skot.estimators.adaptation.base import Mapping
from skot.estimators.adaptation.domains import Domains, read_rows
from skot.geometry import PointCloud
from skot.measures.distinct import merge_equal_rows
from skot.solvers.options import Options
from skot.solvers.problem import Problem, cost_spread
from skot.solvers.stochastic.atoms import Atoms, blend, judge, make_atoms, thin

SOURCE, TARGET = SIDES = 0, 1
_MIN_FIT_BATCHES = 300
_RESTART_GROWTH = 1.1


class Batch(NamedTuple):
    points: Array
    masses: Array  # which sum to 1
    slots: Array  # the rows' places among those of this call, counted back from their end


class StreamMapping(CallbackSupportMixin, Mapping):
    """Solves on its first rows whole, learns from the rest in batches, and keeps a sample of all it saw."""

    __metadata_request__partial_fit: ClassVar = {"X_target": True, "target_weight": True}
    _starts_solved: bool  # whether `_start` leaves nothing to learn from its rows
    reg: float
    epsilon: float | None
    batch_size: int
    n_init_rows: int
    max_atoms: int | None
    max_iter: int | None
    tol: float

    @abstractmethod
    def _start(self, problem: Problem, rng: np.random.Generator) -> None:
        """Set the potentials from the first rows, which are those seen."""

    @abstractmethod
    def _step(self, batches: list[Batch], rng: np.random.Generator) -> None: ...

    @abstractmethod
    def _potential(self, side: int, rows: Array) -> Array: ...

    def _check_parameters(self) -> None:
        if not Options(self.reg, self.epsilon, "auto", self.tol, self.max_iter).is_entropic:
            raise ValueError(f"{type(self).__name__} needs reg or epsilon above 0.")
        check_number(self.tol, "tol", positive=True, at_most=np.inf)
        check_count(self.batch_size, "batch_size")
        check_count(self.n_init_rows, "n_init_rows")
        if self.max_atoms is not None:
            check_count(self.max_atoms, "max_atoms")

    def _make_cloud(self, X: Array, Y: Array) -> PointCloud:
        return PointCloud(X, Y)

    def _admit(self, samples: list[Array]) -> None:
        """Prepare to learn from these rows."""

    def _next_batch_size(self) -> int:
        return self.batch_size

    def _atoms(self, side: int) -> Atoms:
        """Return the points to which the other side is sent, and their potential."""
        return self._seen_with_potential(side)

    def _seen_with_potential(self, side: int) -> Atoms:
        points, masses = self._seen[side]["points"], self._seen[side]["masses"]
        return make_atoms(points, masses, self._potential(side, points), self.epsilon_)

    @reports_progress
    def _fit(self, domains: Domains | None) -> None:
        self._check_parameters()
        self._reset()
        if domains is None:
            return
        samples = [merge_equal_rows(*side)[:2] for side in ((domains.X, domains.a), (domains.Y, domains.b))]
        self._learn(samples, repeats=True)
        if (error := self.marginal_error_) > self.tol:
            message = (
                f"{type(self).__name__} ended with a marginal error of {error:.3g}, above tol={self.tol:g}. "
                "Raise reg, max_iter or max_atoms, or use BarycentricMapping if the rows fit in memory."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike = None,
        *,
        X_target: ArrayLike = None,
        sample_weight: ArrayLike = None,
        target_weight: ArrayLike = None,
    ) -> Self:
        """Learn from the next rows of both streams, with the arguments of `fit`.

        The rows may be of any number: the shorter side is reused. Weights compare rows within one call.
        """
        self._check_parameters()
        is_first = getattr(self, "X_target_", None) is None
        if X_target is None and self.reference is None and not is_first:
            raise ValueError("partial_fit needs X_target at every call.")
        domains = self._read_domains(
            X, y, X_target, None, sample_weight, target_weight, not hasattr(self, "n_iter_")
        )
        if is_first:
            self._reset()
        if domains is not None:
            sides = (domains.X, domains.a), (domains.Y, domains.b)
            self._learn([(rows[a > 0], a[a > 0]) for rows, a in sides], repeats=False)
        return self

    def _reset(self) -> None:
        self.n_iter_, self.n_samples_seen_, self._seed = 1, 0, draw_seed(self.random_state)
        self.X_target_ = self.target_weight_ = None
        self._seen: list[Atoms] = []
        self._n_start_rows = 0

    def _learn(self, samples: list[tuple[Array, Array]], repeats: bool) -> None:
        rng, shuffled = np.random.default_rng([self._seed, self.n_samples_seen_]), []
        for (rows, weights), name in zip(samples, ("X", "X_target"), strict=True):
            check_magnitude(rows, name)
            order = rng.permutation(len(rows))
            shuffled.append((rows[order].astype(np.float64), weights[order]))
        length = max(len(rows) for rows, _ in shuffled)
        head = min(max(self.n_init_rows - self.n_samples_seen_, 0), length)
        with serial_blas():
            if head:
                self._remember([_batch(*side, 0, head) for side in shuffled], None, rng)
                # Many small calls must not each solve for all that came before.
                if self.n_samples_seen_ >= min(_RESTART_GROWTH * self._n_start_rows, self.n_init_rows):
                    self._restart(rng)
            if head < length or not self._starts_solved:
                self._admit([rows for rows, _ in shuffled])
                walk = self._walk(shuffled, head, length, repeats, rng)
                for _ in steps(islice(walk, self.max_iter if repeats else None), "batches", self.max_iter):
                    self.n_iter_ += 1
        self.X_target_, self.target_weight_ = self._seen[TARGET]["points"], self._seen[TARGET]["masses"]

    def _restart(self, rng: np.random.Generator) -> None:
        source, target = self._seen
        cloud = self._make_cloud(source["points"], target["points"])
        problem = Problem(cloud, source["masses"], target["masses"])
        options = Options(self.reg, self.epsilon, "auto", None, None)
        self._cloud, self._n_start_rows = cloud.between(cloud.X[:1], cloud.Y[:1]), self.n_samples_seen_
        self.epsilon_, self.n_iter_ = options.resolve_epsilon(lambda: cost_spread(cloud, problem)), 1
        self._start(problem, rng)

    def _walk(
        self,
        samples: list[tuple[Array, Array]],
        head: int,
        length: int,
        repeats: bool,
        rng: np.random.Generator,
    ) -> Iterator[None]:
        """Step through the rows once, and then again if `fit` has made too few steps."""
        position = head if self._starts_solved else 0
        for done in count():
            wants_more = repeats and (self.max_iter is not None or done < _MIN_FIT_BATCHES)
            if position >= length and not wants_more:
                return
            size = min(self._next_batch_size(), length - position if position < length else length)
            if position < length:
                size = min(size, head - position) if position < head else size
                batches = [_batch(*side, position, size) for side in samples]
            else:
                batches = [_batch(*side, 0, size, rng) for side in samples]
            if head <= position < length:
                self._remember(batches, self.max_atoms, rng)
            self._step(batches, rng)
            position += size
            yield

    def _remember(self, batches: list[Batch], limit: int | None, rng: np.random.Generator) -> None:
        size = max(len(batch.points) for batch in batches)
        self.n_samples_seen_ += size
        fresh = [make_atoms(batch.points, batch.masses) for batch in batches]
        blended = [
            blend(old, new, size / self.n_samples_seen_) for old, new in zip(self._seen, fresh, strict=False)
        ]
        self._seen = [thin(atoms, limit, rng) for atoms in blended or fresh]

    def _cloud_from(self, side: int) -> PointCloud:
        return self._cloud.T if side == TARGET else self._cloud

    def _move(self, rows: Array, inverse: bool) -> Array:
        check_magnitude(rows, "X")
        atoms = self._atoms(1 - inverse)
        return (
            self._cloud_from(inverse)
            .between(rows, atoms["points"])
            .average(atoms["h"], self.epsilon_, atoms["points"])
        )

    def _require_target(self) -> None:
        check_is_fitted(self)
        if self.X_target_ is None:
            raise AttributeError("There are no potentials: no X_target was given.")

    def source_potential(self, X: ArrayLike) -> Array:
        """Return f at source-like rows. Only its sum with g is determined: either may gain a constant."""
        self._require_target()
        return self._potential(SOURCE, read_rows(self, X, reset=False).astype(np.float64))

    def target_potential(self, X: ArrayLike) -> Array:
        """Return g at target-like rows."""
        self._require_target()
        return self._potential(TARGET, self._read_target(X, "X").astype(np.float64))

    def _judge(self) -> tuple[float, float]:
        self._require_target()
        return judge(
            self._cloud, self._seen_with_potential(SOURCE), self._seen_with_potential(TARGET), self.epsilon_
        )

    @property
    def value_(self) -> float:
        return self._judge()[0]

    @property
    def marginal_error_(self) -> float:
        return self._judge()[1]


def _batch(rows: Array, weights: Array, start: int, size: int, rng: Any = None) -> Batch:
    """Take the rows from `start` on, going round; or random ones."""
    size = min(size, len(rows))
    places = (
        (start + np.arange(size)) % len(rows) if rng is None else rng.choice(len(rows), size, replace=False)
    )
    return Batch(rows[places], weights[places] / weights[places].sum(), places - len(rows))
