from typing import Any

import numpy as np

from skot._typing import Array
from skot._validation import check_number, check_option, check_optional_count
from skot.estimators.mappings.streaming import SIDES, SOURCE, TARGET, StreamMapping
from skot.solvers.closed_form.gaussian import entropic_slopes, fit_gaussian
from skot.solvers.linear.problem import Problem
from skot.solvers.streams import expansions
from skot.solvers.streams.atoms import make_atoms, soft_transform
from skot.solvers.streams.batches import Batch

# Steps fall as 1 / sqrt(k), from as if this many had been made: the first would otherwise dwarf the rest.
_HEAD_START = 100
# The paper projects each coefficient onto a ball. This is its radius, for the gradient.
_RADIUS = 4.0


class KernelSGDTransport(StreamMapping):
    """Entropic transport between two distributions, by SGD on potentials in a Gaussian kernel's space.

    This is Algorithm 3 of Genevay, Cuturi, Peyré and Bach (*Stochastic Optimization for Large-scale Optimal
    Transport*, 2016), on mini-batches and with averaged iterates, under the squared Euclidean cost.
    `transform` is the entropic map. Labels are not used.

    Parameters
    ----------
    reg : float, default=0.5
        Regularisation without units, above 0. Smaller values need much longer streams.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    bandwidth : float, default=0.5
        The kernel is `exp(-|x - x'|² / w²)`, with w this multiple of the rows' root-mean-square radius.
    n_components : int, default=None
        The number of random Fourier features, which bounds memory. None keeps a kernel for every row, in
        time quadratic in their number.
    init : "gaussian" or None, default="gaussian"
        Start from the potentials between Gaussians fitted to the first rows, or from those of a translation.
    step : float, default=0.5
        The first step, in units of epsilon.
    batch_size : int, default=128
        Every source row of a batch meets every target row. 1 is the paper's algorithm.
    max_atoms : int or None, default=8192
        The size at which the sample of the rows seen, which gives `transform` and `value_`, is thinned.
    n_init_rows : int, default=1024
        The first rows fix the start, the kernel and epsilon.
    max_iter, tol, reference, n_reference, random_state, verbose
        As in `OnlineSinkhorn`.

    Attributes
    ----------
    value_, marginal_error_, epsilon_, X_target_, target_weight_, n_samples_seen_, n_iter_, n_features_in_
        As in `OnlineSinkhorn`.

    Examples
    --------
    >>> import numpy as np
    >>> from skot import KernelSGDTransport
    >>> X = np.linspace(-1, 1, 50)[:, None]
    >>> KernelSGDTransport().fit(X, X_target=X + 5).transform([[0]]).round(2)
    array([[5.]])
    """

    _starts_solved = False

    def __init__(
        self,
        reg: float = 0.5,
        *,
        epsilon: float | None = None,
        bandwidth: float = 0.5,
        n_components: int | None = None,
        init: str | None = "gaussian",
        step: float = 0.5,
        batch_size: int = 128,
        max_atoms: int | None = 8192,
        n_init_rows: int = 1024,
        max_iter: int | None = None,
        tol: float = 0.1,
        reference: str | None = None,
        n_reference: int = 1024,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.reg = reg
        self.epsilon = epsilon
        self.bandwidth = bandwidth
        self.n_components = n_components
        self.init = init
        self.step = step
        self.batch_size = batch_size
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
        check_number(self.bandwidth, "bandwidth", positive=True)
        check_number(self.step, "step", positive=True)
        check_option(self.init, "init", ("gaussian", None))
        check_optional_count(self.n_components, "n_components")

    def _start(self, problem: Problem, rng: np.random.Generator) -> None:
        samples = [(seen["points"], seen["masses"]) for seen in self._seen]
        gaussians = [fit_gaussian(*sample, 0.0) for sample in samples]
        self._expansions = []
        self._clock = 0.0
        for own, other in (gaussians, gaussians[::-1]):
            slopes = entropic_slopes(own, other, self.epsilon_) if self.init else np.eye(len(own.mean))
            expansion = expansions.start_expansion(own, other, slopes, self.bandwidth, self.n_components, rng)
            self._expansions.append(expansion)
        self._gains = [expansions.mean_kernel(self._expansions[side], *samples[side]) for side in SIDES]
        points, masses = samples[SOURCE]
        target = self._seen_with_potential(TARGET)
        answer = soft_transform(self._cloud, points, target, self.epsilon_)
        self._expansions[SOURCE]["level"] = masses @ (answer - self._potential(SOURCE, points))

    def _admit(self, samples: list[Array]) -> None:
        self._expansions = [expansions.with_room_for(self._expansions[side], samples[side]) for side in SIDES]

    def _step(self, batches: list[Batch], rng: np.random.Generator) -> None:
        epsilon = self.epsilon_
        size = max(len(batch.points) for batch in batches)
        # A short batch makes that part of a step, unless it is all the rows there are.
        part = min(size / min(self.batch_size, max(len(seen["masses"]) for seen in self._seen)), 1.0)
        self._clock += part
        step = part * self.step / np.sqrt(1 + self._clock / _HEAD_START)
        averaging = 4 * part / (self._clock + 3 * part)
        potentials = [
            expansions.evaluate(self._expansions[side], batches[side].points, False) for side in SIDES
        ]
        atoms = [make_atoms(*batches[side][:2], potentials[side], epsilon) for side in SIDES]
        for side, (points, masses, slots) in enumerate(batches):
            response = soft_transform(self._cloud_from(side), points, atoms[1 - side], epsilon)
            excess = (potentials[side] - response) / epsilon
            gradient = -np.expm1(np.minimum(excess, np.log1p(_RADIUS)))
            amounts = step * epsilon / self._gains[side] * masses * gradient
            expansions.add_kernels(self._expansions[side], points, slots, amounts, averaging)

    def _potential(self, side: int, rows: Array) -> Array:
        return expansions.evaluate(self._expansions[side], rows, True)
