"""What builds on the gate for pytest suites: solvers, saved runs, and the figure of a history."""
