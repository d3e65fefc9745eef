"""
Regression under shift
======================

Predict with a sensor whose readings have drifted, without any response measured since.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.svm import SVR

import skot

rng = np.random.default_rng(0)
states = rng.normal(size=600)
responses = np.sin(2 * states) + 0.1 * rng.normal(size=600)
X, y = states[:300, None], responses[:300]
X_target, y_target = 1.5 * states[300:, None] + 2, responses[300:]

models = {
    "No adaptation": SVR().fit(X, y),
    "JDOTRegressor": skot.JDOTRegressor(SVR(), reg=0.02).fit(X, y, X_target=X_target),
}

figure, axes = plt.subplots(layout="constrained")
axes.scatter(X, y, s=6, color="silver", label="Source")
axes.scatter(X_target, y_target, s=6, color="black", label="Target, with unseen responses")
readings = np.linspace(-2, 6, 200)[:, None]
for name, model in models.items():
    axes.plot(readings, model.predict(readings), label=f"{name}: R² = {model.score(X_target, y_target):.2f}")
axes.set(xlabel="Reading", ylabel="Response", ylim=(-1.4, 2))
axes.legend(ncols=2)
figure.savefig("shifted_regression.png")
