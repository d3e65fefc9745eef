"""Timing two contenders side by side, and writing the figures down."""

import time
from typing import NamedTuple

import numpy as np

SEEDS = (0, 1, 2)
_SECONDS_TO_FILL, _MAX_REPEATS = 1.0, 200


def timed(run, fill=_SECONDS_TO_FILL):
    """Return the median time of as many runs as fill a second, or `fill` of them, and the last result."""
    times = []
    while sum(times) < fill and len(times) < _MAX_REPEATS:
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


class Race(NamedTuple):
    ours: float
    theirs: float


def race(ours, theirs, check):
    """Time both, ours after a warm-up. `check` sees both results, and raises if either is inaccurate."""
    ours()
    (our_time, our_result), (their_time, their_result) = timed(ours), timed(theirs)
    check(our_result, their_result)
    return Race(our_time, their_time)


def race_row(problem, peer, races):
    ratios = [one.theirs / one.ours for one in races]
    verdict = " (peer wins)" if np.median(ratios) < 1 else ""
    ours, theirs = np.median(races, axis=0)
    spread = f"{min(ratios):.1f} to {max(ratios):.1f}"
    row = [problem, peer, seconds(ours), seconds(theirs), f"**{np.median(ratios):.1f}**{verdict}", spread]
    print(*row, sep="  ", flush=True)
    return row


def race_table(rows):
    return table(["Problem", "Peer", "skot", "Peer's time", "Ratio", "Range"], rows)


def seconds(value):
    if value >= 100:
        return f"{value:,.0f} s"
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])
