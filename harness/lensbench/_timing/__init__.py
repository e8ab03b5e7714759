"""Worker processes and the clock, for the benchmark and the gate."""
