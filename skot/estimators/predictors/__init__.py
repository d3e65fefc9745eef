"""Classifiers and regressors that are fitted on a labelled source, to predict on a target."""
