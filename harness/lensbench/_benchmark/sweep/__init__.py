"""Measuring, and the results file."""
