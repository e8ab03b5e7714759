"""The tuned rectangular solver behind `dct`.

Read `poisson` first: it has the method. `schedule`, `modes` and `padding` prepare its tables.
`pixels` and `sweeps` are its compiled loops, written with the vectors of `simd`, and `fourier` is
the FFT between them. Small grids go to `matrices` instead, by the rule in `lengths`.
"""
