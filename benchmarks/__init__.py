"""Benchmarks of skot beside its peers. Run `python -m benchmarks`."""
