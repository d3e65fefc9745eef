"""
Adapting a classifier
=====================

Adapt a digit classifier to another scanner, without a single label from that scanner.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter, shift
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

import skot

PICTURE = "quickstart.png"


def rescan(rows):
    """Return the digits as a scanner would that is blurred, off centre, washed out and noisy."""
    images = shift(gaussian_filter(rows.reshape(-1, 8, 8), (0, 0.6, 0.6)), (0, 0.3, 0.6), order=1)
    noise = np.random.default_rng(0).normal(scale=0.3, size=rows.shape)
    return 3 + 0.7 * images.reshape(rows.shape) + noise


def save_picture(rows_by_title):
    figure = plt.figure(figsize=(8, 3.6), layout="constrained")
    for axes, (title, rows) in zip(figure.subplots(len(rows_by_title)), rows_by_title.items(), strict=True):
        axes.imshow(np.hstack(rows.reshape(-1, 8, 8)), cmap="gray_r", vmin=0, vmax=16)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(PICTURE, dpi=120)


X, y = load_digits(return_X_y=True)
X_source, X_target, y_source, y_target = train_test_split(X, y, test_size=0.5, stratify=y, random_state=0)
X_target = rescan(X_target)

baseline = SVC().fit(X_source, y_source)
model = skot.AdaptedClassifier(SVC()).fit(X_source, y_source, X_target=X_target)

# The target's labels serve only to report how well it went.
before, after = (one.score(X_target, y_target) for one in (baseline, model))
print(f"What was done: {model.strategy_}")
print(f"Target accuracy before adaptation: {before:.1%}")
print(f"Target accuracy after adaptation:  {after:.1%}")

# The model keeps no map to show, but an adapter does.
adapter = skot.DomainAdapter().fit(X_source, y_source, X_target=X_target)
source_digits = X_source[np.unique(y_source, return_index=True)[1]]
save_picture(
    {
        "Source digits": source_digits,
        "The same, moved to the target": adapter.transform_source(source_digits),
        f"Target digits: {before:.0%} right before, {after:.0%} after": X_target[
            np.unique(y_target, return_index=True)[1]
        ],
    }
)
print(f"Saved {PICTURE}")
