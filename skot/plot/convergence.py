from typing import Any, Self

import numpy as np
from sklearn.base import clone

from skot._progress import recording_errors
from skot._typing import ArrayLike
from skot._validation import as_floats
from skot.plot.base import Display, styled
from skot.solvers.linear.solve import solve


class ConvergenceDisplay(Display):
    """The error of the marginals at each iteration of the entropic solves that a run makes.

    It jumps where epsilon falls or a new problem begins. Results keep no history, so the class methods run
    the fit or the solve themselves. They do not see into joblib's workers.

    Parameters
    ----------
    errors : array-like of shape (n_iterations,)
    name : str, default=None
        For the legend.

    Attributes
    ----------
    ax_, figure_, artist_
        The axes, their figure and the line.

    Examples
    --------
    >>> import skot
    >>> display = skot.plot.ConvergenceDisplay.from_problem([[0, 1], [2, 0]], [0.2, 0.8], reg=0.5)
    >>> bool(display.errors[-1] < 1e-6)
    True
    """

    def __init__(self, errors: ArrayLike, name: str | None = None) -> None:
        self.errors = as_floats(errors, "errors")
        self.name = name
        if not self.errors.size:
            raise ValueError(
                "There are no errors to draw. They come from entropic solves, so set reg above 0; "
                "steps on a stream and the small pairs of a collection record none."
            )

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike = None,
        *,
        name: str | None = None,
        ax: Any = None,
        **fit_params: Any,
    ) -> Self:
        """Fit a clone of the estimator, with these arguments, and draw its errors."""
        with recording_errors() as errors:
            clone(estimator).fit(X, y, **fit_params)
        return cls(errors, name).plot(ax)

    @classmethod
    def from_problem(
        cls,
        cost: Any,
        a: ArrayLike = None,
        b: ArrayLike = None,
        *,
        name: str | None = None,
        ax: Any = None,
        **params: Any,
    ) -> Self:
        """Call `skot.solve` with these arguments, and draw its errors."""
        with recording_errors() as errors:
            solver = solve(cost, a, b, **params).solver
        return cls(errors, name or solver).plot(ax)

    def _draw(self, ax: Any, style: dict[str, Any]) -> Any:
        shown = np.maximum(self.errors, np.finfo(float).eps)
        line = styled(ax.semilogy(1 + np.arange(len(shown)), shown, label=self.name)[0], style)
        ax.set(xlabel="Iteration", ylabel="Marginal error")
        if self.name:
            ax.legend()
        return line
