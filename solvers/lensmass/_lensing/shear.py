"""From reduced shear to mass: g -> u -> K -> kappa.

The frame has x along the last axis and y along the first, with gamma1 = (psi_xx - psi_yy) / 2,
gamma2 = psi_xy and g = gamma / (1 - kappa).
"""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import LensmassError
from .._methods.registry import checked_request, solve
from .._problem.grid import Grid, make_grid
from .._problem.inputs import field_pair
from .._runtime import caches
from .._types import Array, Spacing


def _kaiser_field(
    g1: Array, g2: Array, grid: Grid, warn: Callable[[str], object] | None = None
) -> Array:
    from .critical import python_warning
    from .inversion import checked_field
    from .kaiser import KaiserField

    field = caches.borrow(("u", grid)) or KaiserField(grid)
    u = checked_field(field, g1, g2, grid.mask, warn or python_warning(depth=5))
    caches.keep(("u", grid), field, field.nbytes)
    return u


def u_from_shear(
    g1: ArrayLike,
    g2: ArrayLike,
    spacing: Spacing = 1.0,
    mask: ArrayLike | None = None,
    *,
    warn: Callable[[str], object] | None = None,
) -> tuple[Array, Array]:
    """Return u = grad ln(1 - kappa) from the reduced shear (Kaiser 1995).

    Parameters
    ----------
    g1, g2
        The reduced shear, as ``[y, x]`` or as a stack ``[field, y, x]``.
    spacing, mask
        As for `plan`.
    warn
        A function that is given the text of each warning, in place of `warnings.warn`.

    Returns
    -------
    u1, u2 : ndarray
        They are NaN outside the mask.

    Raises
    ------
    ValueError
        Where |g| reaches 1 inside the mask. See `subcritical`.

    Examples
    --------
    >>> g = np.full((16, 16), 0.1)  # a uniform shear, which no mass inside the field makes
    >>> u1, u2 = lensmass.u_from_shear(g, g)
    >>> bool(np.allclose(u1, 0))
    True
    """
    a, b = field_pair(("g1", "g2"), g1, g2)
    grid = make_grid(a.shape[-2:], spacing, mask)
    u = _kaiser_field(a, b, grid, warn)
    if grid.mask is not None:
        np.copyto(u, np.nan, where=~grid.mask)
    return u[0], u[1]


def kappa_from_shear(
    g1: ArrayLike,
    g2: ArrayLike,
    method: str | None = None,
    spacing: Spacing = 1.0,
    mask: ArrayLike | None = None,
    mean_kappa: float | None = None,
    weights: ArrayLike | None = None,
    **options: Any,
) -> Array:
    """Reconstruct the convergence from a map of reduced shear.

    Parameters
    ----------
    g1, g2
        The reduced shear, smoothed if it is noisy, as ``[y, x]`` or as a stack ``[field, y, x]``.
    mean_kappa
        Shear fixes 1 - kappa up to a factor in each connected region. This sets the mean of kappa
        in each. Without it, K = ln(1 - kappa) has zero mean, as in the paper.
    method, spacing, mask, weights, **options
        As for `solve`, which also says what is kept for the next call.

    Returns
    -------
    ndarray
        kappa, which is NaN outside the mask.

    Raises
    ------
    ValueError
        Where |g| reaches 1 inside the mask. See `subcritical`.

    Examples
    --------
    >>> g = np.full((16, 16), 0.1)  # a uniform shear, which no mass inside the field makes
    >>> bool(np.allclose(lensmass.kappa_from_shear(g, g, mean_kappa=0.2), 0.2))
    True
    """
    if mean_kappa is not None:
        if not (isinstance(mean_kappa, Real) and -np.inf < mean_kappa < 1):
            raise LensmassError(f"mean_kappa must be a finite number below 1, not {mean_kappa!r}.")
        mean_kappa = float(mean_kappa)
    from .inversion import Inversion

    a, b = field_pair(("g1", "g2"), g1, g2)
    grid = make_grid(a.shape[-2:], spacing, mask, weights)
    request = checked_request(method, grid, options, fields=len(a) if a.ndim == 3 else 1)
    inversion: Inversion = caches.borrow(("kappa", request)) or Inversion(request)
    kappa = inversion.kappa(a, b, mean_kappa)
    caches.keep(("kappa", request), inversion, inversion.bytes_held())
    return kappa


def b_mode_from_shear(
    g1: ArrayLike,
    g2: ArrayLike,
    spacing: Spacing = 1.0,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Array:
    """Return the part of the shear that no lens can make, as a map in the units of kappa.

    It is the potential of u - grad K turned by a right angle. Turning u itself would leak the
    lens in through the field's edge. The sign is that of Kaiser and Squires' kappa_B.

    Parameters
    ----------
    g1, g2
        The reduced shear, as ``[y, x]`` or as a stack ``[field, y, x]``.
    spacing, mask, weights
        As for `plan`.

    Returns
    -------
    ndarray

    Raises
    ------
    ValueError
        Where |g| reaches 1 inside the mask. See `subcritical`.

    Examples
    --------
    >>> g = np.full((16, 16), 0.1)  # a uniform shear, which no mass inside the field makes
    >>> bool(np.allclose(lensmass.b_mode_from_shear(g, g), 0))
    True
    """
    from .._problem.differences import gradient

    a, b = field_pair(("g1", "g2"), g1, g2)
    grid = make_grid(a.shape[-2:], spacing, mask, weights)
    u1, u2 = _kaiser_field(a, b, grid)
    field: dict[str, Any] = {"spacing": spacing, "mask": grid.mask, "weights": grid.weights}
    logs = solve(u1, u2, None, **field).reshape(-1, *grid.shape)
    slopes = np.reshape([gradient(log, grid) for log in logs], (-1, 2, *grid.shape))
    along_x, along_y = slopes.swapaxes(0, 1).reshape(2, *a.shape)
    with np.errstate(invalid="ignore"):  # outside the mask
        return solve(along_y - u2, u1 - along_x, None, **field)
