"""Hunt on many seeds, in all cores, or replay one case."""

import argparse
import sys
import time

import numpy as np

from tests.stress.runner import hunt_on, run

parser = argparse.ArgumentParser(prog="python -m tests.stress", description=__doc__)
parser.add_argument("--cases", type=int, default=20_000)
parser.add_argument("--seed", type=int, default=int(time.time()) * 10**6, help="the first; by default fresh")
parser.add_argument("--only", default="", help="a pattern for the hunts' names")
parser.add_argument("--jobs", type=int, default=-1)
parser.add_argument("--reasons", action="store_true", help="count the warnings and refusals by their text")
parser.add_argument("--replay", nargs=2, metavar=("HUNT", "SEED"))

if __name__ == "__main__":
    given = parser.parse_args()
    if given.replay:
        np.set_printoptions(floatmode="unique", linewidth=200)
        print(*run(given.replay[0], int(given.replay[1]), is_replay=True)[2:])
        sys.exit()
    print(f"{given.cases:,} cases, from seed {given.seed}", flush=True)
    seeds = range(given.seed, given.seed + given.cases)
    sys.exit(not hunt_on(seeds, given.only, given.jobs, given.reasons))
