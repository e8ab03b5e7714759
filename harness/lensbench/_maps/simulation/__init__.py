"""The simulated cluster of the paper's section 5, observed once or many times."""
