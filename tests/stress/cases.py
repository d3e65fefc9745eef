"""Running one case, and saying how it ended."""

import re
import time
import traceback
import warnings
from contextlib import contextmanager
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from tests.shortcuts import SHORTCUTS, shortcut
from tests.stress.draws import Draw

RIGHT, WARNED, REFUSED = SOUND = "right", "warned", "refused"
HUNTS, FREQUENCIES = {}, {}


def hunt(frequency):
    """Register a function that draws a problem, calls skot through its `Case`, and asserts a certificate."""

    def register(function):
        HUNTS[function.__name__], FREQUENCIES[function.__name__] = function, frequency
        return function

    return register


class Outcome(NamedTuple):
    name: str
    seed: int
    verdict: str
    detail: str
    seconds: float  # of the longest call

    def __str__(self):
        replay = f"python -m tests.stress --replay {self.name} {self.seed}"
        return f"{self.verdict}: {self.detail}\n  {replay}"


class NoAnswerError(Exception):
    """skot has said that it has none. The arguments are the verdict and what it said."""


class Case(Draw):
    def __init__(self, seed, is_replay=False, cost_kind=None):
        super().__init__(seed, cost_kind)
        self.is_replay, self.seconds = is_replay, 0.0

    @contextmanager
    def never_refused(self):
        try:
            yield
        except NoAnswerError as error:
            if error.args[0] == REFUSED:
                raise AssertionError(f"A sound problem was refused: {error.args[1]}") from error
            raise

    def call(self, function, *arguments, **named):
        if self.is_replay:
            print(getattr(function, "__self__", ""), getattr(function, "__name__", function))
            for name, value in [*enumerate(arguments), *named.items()]:
                print(f"  {name} = {vars(value) if hasattr(value, 'sizes') else value!r}")
        arrays = [one for one in (*arguments, *named.values()) if isinstance(one, np.ndarray)]
        before, started = deepcopy(arrays), time.perf_counter()
        try:
            with (
                warnings.catch_warnings(record=True, action="always") as caught,
                np.errstate(**_USUAL_ERRORS),
            ):
                warnings.simplefilter("error", RuntimeWarning)
                result = function(*arguments, **named)
        except ValueError as error:
            if not _is_ours(error):
                raise
            raise NoAnswerError(REFUSED, str(error)) from error
        finally:
            self.seconds = max(self.seconds, time.perf_counter() - started)
        assert all(map(np.array_equal, before, arrays)), "An argument was changed."
        if caught:
            raise NoAnswerError(WARNED, str(caught[0].message))
        return result


_USUAL_ERRORS = {"all": "warn", "under": "ignore"}


def _is_ours(error):
    """Another library's ValueError, from deep inside, tells the user nothing."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return bool(re.search(r"[/\\]skot[/\\]", last.filename)) and last.line.startswith("raise")


def run(name, seed, is_replay=False, cost_kind=None, takes_shortcuts=True):
    case, verdict, detail = Case(seed, is_replay, cost_kind), RIGHT, ""
    # Half of the cases take the paths of larger problems.
    path = dict(enumerate(SHORTCUTS)).get(seed % (2 * len(SHORTCUTS))) if takes_shortcuts else None
    try:
        with np.errstate(all="ignore"), shortcut(path):
            HUNTS[name](case)
    except NoAnswerError as error:
        verdict, detail = error.args
    except Exception as error:
        if is_replay:
            raise
        frames = traceback.extract_tb(error.__traceback__)
        last = next(one for one in reversed(frames) if "site-packages" not in one.filename)
        verdict = "wrong" if isinstance(error, AssertionError) else "crashed"
        detail = f"{last.name}, line {last.lineno}: {type(error).__name__} {str(error)[:100]}"
    return Outcome(name, seed, verdict, detail, case.seconds)
