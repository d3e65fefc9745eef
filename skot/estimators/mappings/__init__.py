"""Transformers that learn a map from a source domain to a target domain."""
