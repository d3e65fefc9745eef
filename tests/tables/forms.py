"""One mixed table, in each library."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

LIBRARIES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "pandas on arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "pyarrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}


def mixed(seed, n=240, shift=0.0):
    """Return rows of three classes, which `size` tells apart. `shift` moves it and `count`."""
    rng = np.random.default_rng(seed)
    y = rng.integers(3, size=n)
    frame = pd.DataFrame(
        {
            "size": 10 * y + rng.normal(size=n) + shift,
            "count": (100 + 30 * (y == 1) + 3 * rng.normal(size=n) + 4 * shift).astype(np.int32),
            "gappy": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)).astype(np.float32),
            "colour": pd.Categorical(rng.choice(["red", "green", None], n)),
            "town": rng.choice(["Ayr", "Bath", "Cork"], n),
            "flag": rng.random(n) < 0.3,
            "code": rng.integers(4, size=n),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(99, size=n), "D"),
        }
    )
    return frame.set_index(rng.permutation(n) + 1000), y


def to_pandas(table):
    return table if isinstance(table, pd.DataFrame) else table.to_pandas()


def dtypes(table):
    return table.schema if isinstance(table, pa.Table | pl.DataFrame) else table.dtypes.to_dict()
