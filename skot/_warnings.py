"""Warnings that point at the caller's own line, however deep they arise."""

import sys
import warnings
from typing import Any

from sklearn.exceptions import ConvergenceWarning

_PASSED_OVER = ("skot", "sklearn", "joblib", "contextlib", "functools")


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(message: str) -> None:
    warn(message, ConvergenceWarning)
