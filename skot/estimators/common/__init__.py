"""What all estimators share: checking rows, other array libraries, and scikit-learn's composites."""
