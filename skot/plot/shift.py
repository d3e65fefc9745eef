from typing import Any, Self

import numpy as np

from skot._validation import check_count
from skot.metrics.shift.result import ShiftReport
from skot.plot.base import Display, matplotlib, styled


class ShiftDisplay(Display):
    """The columns with the largest shares in a shift, as bars.

    Parameters
    ----------
    report : ShiftReport
        What `skot.metrics.shift_report` returned.
    max_features : int, default=15
        The most columns to draw.

    Attributes
    ----------
    ax_, figure_, artist_
        The axes, their figure and the bars.

    Examples
    --------
    >>> import numpy as np
    >>> import skot
    >>> X, X_target = np.random.default_rng(0).normal(size=(2, 200, 3))
    >>> display = skot.plot.ShiftDisplay.from_report(skot.metrics.shift_report(X, X_target + [0, 2, 0]))
    >>> display.ax_.get_yticklabels()[0].get_text()
    'x1'
    """

    def __init__(self, report: ShiftReport, max_features: int = 15) -> None:
        if not isinstance(report, ShiftReport):
            raise ValueError(f"report must come from skot.metrics.shift_report; got {type(report).__name__}.")
        self.report = report
        self.max_features = check_count(max_features, "max_features")

    @classmethod
    def from_report(
        cls, report: ShiftReport, *, max_features: int = 15, ax: Any = None, **style: Any
    ) -> Self:
        """Draw a report."""
        return cls(report, max_features).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> Any:
        report = self.report
        shown = report._ranking[: self.max_features]
        colours = np.where(report.feature_pvalues[shown] <= report.alpha, "C3", "C0")
        bars = ax.barh(np.arange(len(shown)), report.feature_shares[shown], color=colours)
        for bar in bars:
            styled(bar, style)
        ax.set_yticks(np.arange(len(shown)), map(str, report.feature_names[shown]), parse_math=False)
        ax.set(xlabel="Share of the shift", xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
        ax.set_title(report._sentences()[0])
        keys = {"C3": "shifted by itself", "C0": "only with other columns"}
        used = sorted(set(colours[report.feature_shares[shown] > 0]), reverse=True)
        if used and not style.keys() & {"color", "facecolor", "fc"}:
            ax.legend(handles=[matplotlib("patches").Patch(color=one, label=keys[one]) for one in used])
        return bars
