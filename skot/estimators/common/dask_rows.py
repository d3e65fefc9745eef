"""Dask's arrays, frames and series, read by chunks of rows. Dask is imported only if the user has done so."""

import math
import sys
from functools import cached_property
from typing import Any

import numpy as np

from skot._frames import take_rows
from skot._memory import require_room
from skot._typing import Array
from skot.tables.writing import concatenated


def _is_instance(values: Any, module: str, *names: str) -> bool:
    return isinstance(values, tuple(getattr(sys.modules.get(module), name, ()) for name in names))


def is_dask(values: Any) -> bool:
    return _is_instance(values, "dask.array", "Array") or is_dask_frame(values)


def is_dask_frame(values: Any) -> bool:
    """A series counts too."""
    return _is_instance(values, "dask.dataframe", "DataFrame", "Series")


def gathered(values: Any, name: str) -> Any:
    """Return a Dask collection in memory, and anything else as it is."""
    if not is_dask(values):
        return values
    if not is_dask_frame(values) and not math.isnan(values.size):
        advice = "This call needs it all in memory: pass a sample of the rows."
        require_room(name, values.shape, values.dtype.itemsize, advice)
    return values.compute()


class DaskRows:
    """`chunks` are delayed runs of whole rows, in order."""

    def __init__(self, collection: Any, name: str) -> None:
        if not collection.ndim:
            raise ValueError(f"{name} must be a table, but is a single value.")
        self.is_frame = is_dask_frame(collection)
        if not self.is_frame:
            if math.isnan(math.prod(collection.shape[1:])):
                collection = collection.copy().compute_chunk_sizes()  # That works in place.
            collection = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
        self.collection = collection
        self.chunks = collection.to_delayed() if self.is_frame else collection.to_delayed().ravel().tolist()

    @property
    def known_lengths(self) -> list[Any]:
        """The chunks' numbers of rows, with NaN for those that must be computed."""
        return [math.nan] * len(self.chunks) if self.is_frame else list(self.collection.chunks[0])

    @cached_property
    def starts(self) -> Array:
        """Where each chunk starts, and where the last ends. It takes a pass, unless the lengths are known."""
        import dask

        lengths = self.known_lengths
        if math.isnan(sum(lengths)):
            lengths = list(dask.compute(*map(dask.delayed(_length), self.chunks)))
        return np.cumsum([0, *lengths])

    @property
    def shape(self) -> tuple[int, ...]:
        return int(self.starts[-1]), *self.stand_in().shape[1:]

    def stand_in(self) -> Any:
        """Return one row of made-up values, with the collection's columns and dtypes."""
        if self.is_frame:
            from dask.dataframe.utils import meta_nonempty

            return meta_nonempty(self.collection._meta).iloc[:1]
        return np.ones((1, *self.collection.shape[1:]), self.collection.dtype)

    def first_row(self) -> Any:
        """Compute chunks until one has a row. If none has, return no rows."""
        import dask

        for chunk in self.chunks:
            if _length(row := dask.delayed(_head)(chunk).compute()):
                break
        return row

    def take(self, positions: Array) -> Any:
        """Bring the rows at ascending positions into memory. They are picked where their chunks are."""
        import dask

        shares = np.split(positions, np.searchsorted(positions, self.starts[1:-1]))
        wanted = zip(self.chunks, shares, self.starts, np.diff(self.starts), strict=False)
        pick = dask.delayed(_picked)
        parts = dask.compute(*(pick(chunk, own - start, n) for chunk, own, start, n in wanted if len(own)))
        if not self.is_frame:
            return concatenated(list(parts))
        from dask.dataframe.dispatch import concat

        return concat(list(parts))  # Unlike pandas, it unites the chunks' categories.


def _length(chunk: Any) -> int:
    return chunk.shape[0]


def _head(chunk: Any) -> Any:
    return take_rows(chunk, np.arange(min(_length(chunk), 1)))


def _picked(chunk: Any, positions: Array, length: int) -> Any:
    if _length(chunk) != length:
        raise ValueError(
            f"A Dask chunk has {_length(chunk)} rows where {length} were expected. The collection must give "
            "the same rows each time that it is computed: persist() it."
        )
    return take_rows(chunk, positions)
