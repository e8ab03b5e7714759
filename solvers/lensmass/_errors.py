"""The library's own exceptions."""


class LensmassError(ValueError):
    """Any refusal that the library makes on purpose. Its message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     lensmass.plan("dct", (64, 64), spacing=-1)
    ... except lensmass.LensmassError:
    ...     print("refused")
    refused
    """


class TooLargeError(LensmassError):
    """The grid needs more memory than there is. Raised before any of it is taken.

    Examples
    --------
    >>> try:
    ...     lensmass.plan("kernel", (2000, 2000))
    ... except lensmass.TooLargeError:
    ...     print("too large")
    too large
    """


class ConvergenceError(LensmassError, RuntimeError):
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


def overflow(dtype: object) -> LensmassError:
    return LensmassError(f"u1 and u2 are so large that K overflows {dtype}. Rescale them.")
