"""Seeded awkward problems for every solver, distance and estimator, each judged by a certificate.

`make stress` hunts on fresh seeds, and prints the command that replays each failure.
"""
