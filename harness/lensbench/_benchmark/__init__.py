"""Solvers against N: the cases, the sweep, its analysis, and advice."""
