"""The library's own exceptions."""


class TooLargeError(ValueError):
    """The grid needs more memory than there is. Raised before any of it is taken.

    Examples
    --------
    >>> try:
    ...     lensmass.plan("kernel", (2000, 2000))
    ... except lensmass.TooLargeError:
    ...     print("too large")
    too large
    """


class ConvergenceError(ValueError, RuntimeError):
    """An iteration did not reach ``tol`` within ``max_iterations``.

    Examples
    --------
    >>> y, x = np.indices((32, 32)) + 0.5
    >>> try:
    ...     lensmass.solve(y, x, "sor", max_iterations=2)
    ... except lensmass.ConvergenceError:
    ...     print("not yet")
    not yet
    """


def not_converged(method: str, iterations: int, residual: float, tol: float) -> ConvergenceError:
    return ConvergenceError(
        f"{method} did not converge: the relative residual is {residual:.2g} after {iterations} "
        f"iterations, above tol={tol:g}. Raise max_iterations or tol."
    )


def overflow(dtype: object) -> ValueError:
    return ValueError(f"u1 and u2 are so large that K overflows {dtype}. Rescale them.")
