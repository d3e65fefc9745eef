"""Running many cases, and counting how they end."""

import re
from collections import Counter, defaultdict

import numpy as np
from joblib import Parallel, delayed

# These register their hunts.
from tests.stress import distances, estimators, geometries, relaxations, solvers  # noqa: F401
from tests.stress.cases import FREQUENCIES, SOUND, run

_SLOW_SECONDS, _BATCH, _MAX_SHOWN = 5, 200, 2


def run_batch(names, seeds):
    odds = np.array([FREQUENCIES[name] for name in names])
    outcomes = []
    for seed in seeds:
        name = str(np.random.default_rng([seed, 1]).choice(names, p=odds / odds.sum()))
        outcome = run(name, seed)
        if outcome.seconds > _SLOW_SECONDS and outcome.verdict in SOUND:
            # The first run may have compiled, or taken a path that is not meant for its size.
            outcome = run(name, seed, takes_shortcuts=False)
            if outcome.seconds > _SLOW_SECONDS:
                outcome = outcome._replace(verdict="slow", detail=f"{outcome.seconds:.1f} s")
        outcomes.append(outcome)
    return outcomes


def hunt_on(seeds, pattern, n_jobs, shows_reasons):
    """Print the first failures of each kind, and then the counts. Return whether all cases were sound."""
    names = [name for name in FREQUENCIES if re.search(pattern, name)]
    batches = (seeds[start : start + _BATCH] for start in range(0, len(seeds), _BATCH))
    parallel = Parallel(n_jobs, return_as="generator_unordered")
    by_name, by_reason = defaultdict(list), defaultdict(list)
    for outcomes in parallel(delayed(run_batch)(names, batch) for batch in batches):
        for one in outcomes:
            alike = by_reason[one.name, one.verdict, _without_figures(one.detail)]
            alike.append(one.seed)
            by_name[one.name].append(one)
            if one.verdict not in SOUND and len(alike) <= _MAX_SHOWN:
                print(one, flush=True)
    for name, outcomes in sorted(by_name.items()):
        seconds = [one.seconds for one in outcomes]
        print(f"{name}: {_tally(outcomes)}; {1000 * np.mean(seconds):.0f} ms, at most {max(seconds):.1f} s")
    for (name, verdict, reason), alike in sorted(by_reason.items()):
        if reason and (shows_reasons or verdict not in SOUND):
            print(f"{len(alike):6} {name} {alike[0]}, {verdict}: {reason}")
    everything = [one for outcomes in by_name.values() for one in outcomes]
    print(_tally(everything))
    return all(one.verdict in SOUND for one in everything)


def _without_figures(text):
    return re.sub(r"(?s)(?<=AssertionError).*|(?<!line )(?<!\d)-?\d[\d.e+-]*", "#", text)[:100]


def _tally(outcomes):
    counts = Counter(one.verdict for one in outcomes).most_common()
    return ", ".join(f"{count:,} {verdict} ({count / len(outcomes):.1%})" for verdict, count in counts)
