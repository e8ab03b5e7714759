"""The tuned rectangular solver behind `dct`.

Read `poisson` first: it has the method. `pixels` and `modes` are its compiled loops, written with
the vectors of `simd`, and `fourier` is the FFT between them. `padding` corrects for rows of an
awkward length. Small grids go to `matrices` instead, by the rule in `lengths`.
"""
