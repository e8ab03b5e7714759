"""Workers and the clock, for the benchmark and the gate.

The gate's pytest plug-in imports `clock`, `failures`, `guard`, `serve` and `tracing` in a
project's own environment. So those use the standard library alone, as it is in Python 3.10.
"""
