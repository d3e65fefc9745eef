"""scikit-learn estimators, by task. They validate, call a solver and store its result."""
