"""`RegPathDisplay`."""

from typing import Any, Self

import numpy as np

from skot._storage import public
from skot._typing import ArrayLike
from skot._validation import as_floats
from skot.plot.base import Display, fitted_with, styled


@public("skot.plot")
class RegPathDisplay(Display):
    """A search's scores against `reg`: their mean and deviation over the splits.

    Parameters
    ----------
    regs : array-like of shape (n_regs,)
    scores : array-like of shape (n_splits, n_regs) or (n_splits, n_regs, n_class_regs)
    chosen : float, default=None
        The `reg` to mark.

    Attributes
    ----------
    ax_, figure_, artist_
        The axes, their figure, and a list with a line for each `class_reg`.

    Examples
    --------
    >>> import numpy as np
    >>> import skot
    >>> X, X_target = np.random.default_rng(0).normal(size=(2, 50, 2))
    >>> search = skot.BarycentricMappingCV([1, 0.1]).fit(X, X_target=X_target)
    >>> skot.plot.RegPathDisplay.from_estimator(search).artist_[0].get_xdata()
    array([0.1, 1. ])
    """

    def __init__(self, regs: ArrayLike, scores: ArrayLike, chosen: float | None = None) -> None:
        self.regs, self.scores, self.chosen = as_floats(regs, "regs"), as_floats(scores, "scores"), chosen
        if not self.scores.size or self.scores.shape[1:2] != self.regs.shape:
            raise ValueError(
                f"scores must have a column for each reg, and a split; got shape {self.scores.shape}."
            )

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **style: Any) -> Self:
        """Draw the search of a fitted `BarycentricMappingCV`, alone or in a pipeline."""
        search = fitted_with(estimator, "regs_")
        return cls(search.regs_, search.scores_, search.reg_).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> Any:
        order, lines = np.argsort(self.regs), []
        regs, tables = self.regs[order], np.atleast_3d(self.scores)[:, order].T
        for k, table in enumerate(tables):
            mean, deviation = table.mean(axis=1), table.std(axis=1)
            label = f"class_reg {k + 1} of {len(tables)}" if len(tables) > 1 else "Mean"
            lines.append(styled(ax.plot(regs, mean, marker="o", label=label)[0], style))
            ax.fill_between(
                regs, mean - deviation, mean + deviation, color=lines[-1].get_color(), alpha=0.2, linewidth=0
            )
        if self.chosen is not None:
            ax.axvline(self.chosen, color="gray", linestyle="--", label="Chosen")
        if regs[0]:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=regs[regs > 0].min(initial=1))
        ax.set(xlabel="reg", ylabel="Score")
        ax.legend()
        return lines
