from typing import Any

import numpy as np

from skot._typing import Array, Metric
from skot._validation import check_number, check_optional_count
from skot.estimators.mappings.streaming import SIDES, StreamMapping
from skot.geometry import PointCloud
from skot.solvers.linear.dispatch import run
from skot.solvers.linear.options import Options
from skot.solvers.linear.problem import Problem
from skot.solvers.streams.atoms import Atoms, Mixture, absorb, make_atoms, restart, soft_transform
from skot.solvers.streams.batches import Batch


class OnlineSinkhorn(StreamMapping):
    """Entropic transport between two distributions, learned from streams of their rows in fixed memory.

    Each potential is a growing mixture of kernels, which every batch nudges as a Sinkhorn iteration would
    (Mensch and Peyré, *Online Sinkhorn*, 2020, Algorithm 1). `transform` is the entropic map. Labels are
    not used.

    Parameters
    ----------
    reg : float, default=0.2
        Regularisation without units, above 0. Smaller values need longer streams.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    metric : str or callable, default="sqeuclidean"
    metric_params : dict, default=None
        The ground cost, as in `skot.geometry.PointCloud`. It must be finite.
    batch_size : int, default=256
    batch_growth : float, default=0.0
        Batch t has `batch_size * t**batch_growth` rows, if a call brings that many.
    step_decay : float in [0, 1], default=0.5
        After t batches' worth of rows, the step is `t**-step_decay`. 0 is random Sinkhorn, which forgets all.
    averaging_decay : float in [0, 1], default=0.75
        The same for the out-of-loop average of the potentials. 0 turns it off.
    refit_every : int, default=None
        After each so many batches, make a fully corrective step: a Sinkhorn iteration on all rows seen.
    max_atoms : int or None, default=8192
        A mixture with more atoms is thinned to half as many, without bias. None keeps every row, in time
        quadratic in their number.
    n_init_rows : int, default=4096
        The first rows are solved for exactly, and fix epsilon.
    max_iter : int, default=None
        The number of batches in `fit`: by default one pass over the rows, and at least 300. It makes
        none if the first rows are all there are.
    tol : float, default=0.1
        `fit` warns if `marginal_error_` is above this.
    reference, n_reference
        As in `BarycentricMapping`.
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    value_ : float
        The estimate of `<C, P> + epsilon KL(P | a⊗b)`, by the paper's equation 7.
    marginal_error_ : float
        The L1 error that the potentials leave on the rows seen, sampling noise included. This and `value_`
        are computed when they are read.
    epsilon_ : float
    X_target_ : ndarray of shape (n_kept, n_features)
    target_weight_ : ndarray of shape (n_kept,)
        A thinned sample of the target rows seen.
    n_samples_seen_, n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> import numpy as np
    >>> from skot import OnlineSinkhorn
    >>> rng, mapping = np.random.default_rng(0), OnlineSinkhorn()
    >>> for _ in range(20):
    ...     _ = mapping.partial_fit(rng.normal(size=(500, 1)), X_target=rng.normal(5, size=(500, 1)))
    >>> mapping.transform([[0]]).round()
    array([[5.]])
    """

    _starts_solved = True

    def __init__(
        self,
        reg: float = 0.2,
        *,
        epsilon: float | None = None,
        metric: Metric = "sqeuclidean",
        metric_params: dict[str, Any] | None = None,
        batch_size: int = 256,
        batch_growth: float = 0.0,
        step_decay: float = 0.5,
        averaging_decay: float = 0.75,
        refit_every: int | None = None,
        max_atoms: int | None = 8192,
        n_init_rows: int = 4096,
        max_iter: int | None = None,
        tol: float = 0.1,
        reference: str | None = None,
        n_reference: int = 1024,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.reg = reg
        self.epsilon = epsilon
        self.metric = metric
        self.metric_params = metric_params
        self.batch_size = batch_size
        self.batch_growth = batch_growth
        self.step_decay = step_decay
        self.averaging_decay = averaging_decay
        self.refit_every = refit_every
        self.max_atoms = max_atoms
        self.n_init_rows = n_init_rows
        self.max_iter = max_iter
        self.tol = tol
        self.reference = reference
        self.n_reference = n_reference
        self.random_state = random_state
        self.verbose = verbose

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number(self.batch_growth, "batch_growth", at_most=2)
        check_number(self.step_decay, "step_decay", at_most=1)
        check_number(self.averaging_decay, "averaging_decay", at_most=1)
        check_optional_count(self.refit_every, "refit_every")

    def _make_cloud(self, X: Array, Y: Array) -> PointCloud:
        return PointCloud(X, Y, self.metric, metric_params=self.metric_params)

    def _next_batch_size(self) -> int:
        return int(self.batch_size * self.n_iter_**self.batch_growth)

    def _start(self, problem: Problem, rng: np.random.Generator) -> None:
        found = run(problem, problem.geometry, self.epsilon_, Options(1.0, None, "auto", None, None), None)
        sides = zip(self._seen, (found.f, found.g), strict=True)
        atoms = [make_atoms(seen["points"], seen["masses"], f, self.epsilon_) for seen, f in sides]
        self._mixtures = [Mixture(current=one, average=one) for one in atoms]
        self._clock = self.n_samples_seen_ / self.batch_size

    def _answer(self, side: int, points: Array, masses: Array) -> Atoms:
        """Return the points with the potential that the other side's current atoms give them."""
        others = self._mixtures[1 - side]["current"]
        potential = soft_transform(self._cloud_from(side), points, others, self.epsilon_)
        if not np.isfinite(potential).all():
            raise ValueError("OnlineSinkhorn needs a metric that is finite.")
        return make_atoms(points, masses, potential, self.epsilon_)

    def _step(self, batches: list[Batch], rng: np.random.Generator) -> None:
        # A short batch makes that part of a step.
        part = min(max(len(batch.points) for batch in batches) / self._next_batch_size(), 1.0)
        self._clock += part
        decays = (self.step_decay, self.averaging_decay)
        step, averaging = (1 - (1 - (self._clock + 1) ** -decay) ** part for decay in decays)
        fresh = [self._answer(side, *batches[side][:2]) for side in SIDES]
        pairs = zip(self._mixtures, fresh, strict=True)
        self._mixtures = [absorb(mixture, batch, step, averaging, self.epsilon_) for mixture, batch in pairs]
        refits = self.refit_every is not None and self.n_iter_ % self.refit_every == 0
        for side, mixture in enumerate(self._mixtures):
            seen = self._seen[side]
            current = self._answer(side, seen["points"], seen["masses"]) if refits else mixture["current"]
            self._mixtures[side] = restart(mixture, current, self.max_atoms, rng, self.epsilon_)

    def _atoms(self, side: int) -> Atoms:
        return self._mixtures[side]["average" if self.averaging_decay else "current"]

    def _potential(self, side: int, rows: Array) -> Array:
        return soft_transform(self._cloud_from(side), rows, self._atoms(1 - side), self.epsilon_)
