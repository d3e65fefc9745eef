"""Type aliases shared by every layer."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Metric: TypeAlias = str | Callable[..., float]
# Whatever a user may pass for an array: lists, data frames, sparse matrices and so on.
ArrayLike: TypeAlias = Any
