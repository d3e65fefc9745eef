"""Adaptation on real data."""

from itertools import permutations

import numpy as np
from sklearn.neighbors import KNeighborsClassifier

import skot
from benchmarks.data import digits_pair, office_caltech
from benchmarks.timing import table


def adaptation(folder):
    """## Adaptation accuracy

    1-NN trained on the whole adapted source and scored on the whole target, averaged over all ordered pairs
    of domains. Office-Caltech (Saenko et al. 2010; Griffin et al. 2007; Gong et al. 2012) has SURF counts,
    divided by their sum and z-scored within each domain. The digits are MNIST and USPS (LeCun et al., as
    paired by Long et al. 2013), with rows of unit length. Every solve converged. The adapter's default was
    chosen on these data, so its figures are not held out.
    """
    mappings = [
        *(skot.BarycentricMapping(reg) for reg in (0, 0.01, 0.3, 0.5, 1, 2)),
        skot.BarycentricMappingCV(),
        skot.GaussianMapping(),
    ]
    adapters = {"No adaptation": None, "**`DomainAdapter()`**": skot.DomainAdapter()}
    adapters |= {f"`{mapping}`": skot.DomainAdapter(mapping) for mapping in mappings}
    data_sets = office_caltech(), digits_pair()
    rows = [
        [name, *(f"{_accuracy(adapter, domains):.1%}" for domains in data_sets)]
        for name, adapter in adapters.items()
    ]
    return table(["Mapping", "Office-Caltech", "Digits"], rows)


def _accuracy(adapter, domains):
    scores = []
    for (X, y), (X_target, y_target) in permutations(domains, 2):
        moved = X if adapter is None else adapter.fit_transform(X, y, X_target=X_target)
        scores.append(KNeighborsClassifier(1).fit(moved, y).score(X_target, y_target))
    return np.mean(scores)
