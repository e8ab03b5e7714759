"""The direct method as a series (sections 2 and 3 of the paper), and the functional S.

Integrals are sums over pixel centres, under which the cosines' gradients are exactly orthonormal.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._errors import LensmassError
from .._problem.grid import Grid, make_grid, single_field
from .._problem.inputs import real_array, require_finite, whole_number
from .._problem.options import checked_order
from .._runtime.host import require_memory
from .._types import Array, Spacing

Modes = int | tuple[int, int] | None


@dataclass(frozen=True)
class Expansion:
    """The K that minimises S among the sums of some functions.

    Attributes
    ----------
    coefficients
        Of each function. For cosines, ``coefficients[beta, alpha]`` is the paper's c_ab.
    values
        K, with zero mean in each connected region.
    misfit
        S = 1/2 integral |grad K - u|^2.

    Examples
    --------
    >>> u1, u2 = np.ones((32, 32)), np.zeros((32, 32))
    >>> lensmass.cosine_series(u1, u2, modes=4).coefficients.shape
    (4, 4)
    """

    coefficients: Array
    values: Array
    misfit: float


def _mode_counts(grid: Grid, modes: Modes) -> tuple[int, int]:
    """Along y and along x."""
    if modes is None:
        return grid.shape
    counts = np.array(modes, dtype=object)
    if counts.shape not in ((), (2,)):
        raise LensmassError(f"modes must be one number or (along y, along x), not {modes!r}.")
    along_y, along_x = (whole_number("modes", count, 1) for count in np.broadcast_to(counts, 2))
    if not counts.ndim and along_x <= max(grid.shape):  # the shorter side holds what it can
        return min(along_y, grid.ny), min(along_x, grid.nx)
    if along_y > grid.ny or along_x > grid.nx:
        raise LensmassError(
            f"modes is {modes!r}, but the grid holds {grid.shape} at most. Use fewer."
        )
    return along_y, along_x


def _cosines(grid: Grid, modes: Modes) -> tuple[Array, Array, Array]:
    """The wavenumbers along x and y, and the paper's n_ab for a field of any size."""
    my, mx = _mode_counts(grid, modes)
    height = grid.ny * grid.dy
    width = grid.nx * grid.dx
    kx = np.pi / width * np.arange(mx)
    ky = np.pi / height * np.arange(my)[:, None]
    squared = kx**2 + ky**2
    squared[0, 0] = np.inf
    return kx, ky, np.sqrt((1 + (kx > 0)) * (1 + (ky > 0)) / (height * width * squared))


def cosine_series(
    u1: ArrayLike, u2: ArrayLike, spacing: Spacing = 1.0, modes: Modes = None
) -> Expansion:
    """Expand K in the paper's cosines on a rectangle, whose corner is the origin.

    Parameters
    ----------
    u1, u2
        The components of u along x and y, as ``[y, x]``.
    spacing
        As for `plan`. With pi / N, the coefficients are those of the paper's square of side pi.
    modes
        Keep alpha, beta < modes, or give a pair (along y, along x). None keeps all.

    Returns
    -------
    Expansion

    Raises
    ------
    ValueError
        If u is not finite, or the grid cannot hold so many modes.

    Examples
    --------
    >>> u1, u2 = np.ones((32, 32)), np.zeros((32, 32))
    >>> few, many = (lensmass.cosine_series(u1, u2, modes=n).misfit for n in (2, 8))
    >>> many < few
    True
    """
    from scipy import fft

    a, b, grid = single_field(("u1", "u2"), u1, u2, spacing, None)
    kx, ky, norms = _cosines(grid, modes)
    my, mx = norms.shape
    area = grid.dx * grid.dy

    # c_ab is the integral of u . grad f_ab. A sine transform's first entry is frequency 1.
    projections = np.zeros((my, mx))
    projections[:, 1:] += kx[1:] * fft.dct(fft.dst(a, axis=1), axis=0)[:my, : mx - 1]
    projections[1:] += ky[1:] * fft.dct(fft.dst(b, axis=0), axis=1)[: my - 1, :mx]
    coefficients = -norms * projections * area / 4

    # Sum the series. The transform counts each cosine but the constant twice, along each axis.
    amplitudes = coefficients * norms / ((1 + (kx > 0)) * (1 + (ky > 0)))
    values = fft.dctn(amplitudes, type=3, s=grid.shape)
    # Bessel's identity: each mode takes c^2 / 2 off S.
    remaining = area * (a**2 + b**2).sum() - (coefficients**2).sum()
    return Expansion(coefficients, values, max(float(remaining) / 2, 0.0))


def cosine_basis(
    shape: tuple[int, int], modes: Modes, spacing: Spacing = 1.0
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the paper's functions f_ab, as `direct_method` takes them.

    Parameters
    ----------
    shape, spacing
        As for `plan`.
    modes
        Keep alpha, beta < modes, or give a pair (along y, along x). None keeps all.

    Returns
    -------
    iterator of (f, df/dx, df/dy)
        alpha runs fastest, and the constant f_00 is left out.

    Raises
    ------
    ValueError
        If the grid cannot hold so many modes.

    Examples
    --------
    >>> len(list(lensmass.cosine_basis((32, 32), 3)))
    8
    """
    grid = make_grid(shape, spacing, None)
    kx, ky, norms = _cosines(grid, modes)
    x = (np.arange(grid.nx) + 0.5) * grid.dx
    y = (np.arange(grid.ny)[:, None] + 0.5) * grid.dy
    return (
        (
            norms[j, i] * np.cos(kx[i] * x) * np.cos(ky[j] * y),
            -norms[j, i] * kx[i] * np.sin(kx[i] * x) * np.cos(ky[j] * y),
            -norms[j, i] * ky[j] * np.cos(kx[i] * x) * np.sin(ky[j] * y),
        )
        for j, i in np.ndindex(norms.shape)
        if i or j
    )


def _with_gradient(function: ArrayLike, name: str, grid: Grid) -> Array:
    """One basis function as rows f, df/dx and df/dy over the pixels inside the mask."""
    from .._problem.differences import gradient

    array = real_array(name, function)
    if array.shape not in (grid.shape, (3, *grid.shape)):
        raise LensmassError(
            f"{name} has shape {array.shape}. Give f with shape {grid.shape}, or (f, df/dx, df/dy)."
        )
    require_finite(name, array, grid.mask)
    if array.ndim == 2:
        array = np.array([array, *gradient(array, grid)])
    return array[:, grid.inside]


def direct_method(
    u1: ArrayLike,
    u2: ArrayLike,
    basis: Iterable[ArrayLike],
    spacing: Spacing = 1.0,
    mask: ArrayLike | None = None,
) -> Expansion:
    """Minimise S over any functions on any mask, by solving the paper's linear system.

    The system is solved as least squares, so the functions need not be independent.

    Parameters
    ----------
    u1, u2
        The components of u along x and y, as ``[y, x]``.
    basis
        Each item is an array f, or ``(f, df/dx, df/dy)`` if its gradient is known.
    spacing, mask
        As for `plan`.

    Returns
    -------
    Expansion

    Raises
    ------
    ValueError
        If the basis is empty, or a function has the wrong shape or is not finite.

    Examples
    --------
    >>> y, x = np.indices((32, 32)) + 0.5
    >>> lensmass.direct_method(y, x, [x * y]).coefficients.round(6)
    array([1.])
    """
    from .._problem.regions import Regions

    a, b, grid = single_field(("u1", "u2"), u1, u2, spacing, mask)
    inside = grid.inside
    samples = []
    for index, function in enumerate(basis):
        samples.append(_with_gradient(function, f"basis[{index}]", grid))
        needed = 4 * len(samples) * samples[0].nbytes
        require_memory(f"A basis of {len(samples)} functions", needed, "Use fewer.")
    if not samples:
        raise LensmassError("basis is empty. Give at least one function, or use cosine_basis.")
    table = np.array(samples)
    slopes = table[:, 1:].reshape(len(table), -1).T
    target = np.append(a[inside], b[inside])

    # Equal norms, so that the functions' units do not decide the rank. Constants are left out.
    norms = np.linalg.norm(slopes, axis=0)
    norms[norms * min(grid.dx, grid.dy) <= 1e-13 * np.linalg.norm(table[:, 0], axis=1)] = np.inf
    coefficients = np.linalg.lstsq(slopes / norms, target)[0] / norms

    # Sum the functions, and give each region zero mean.
    total = coefficients @ table[:, 0]
    region = Regions(grid).labels()[inside] - 1
    values = np.full(grid.shape, np.nan)
    values[inside] = total - (np.bincount(region, total) / np.bincount(region))[region]
    remaining = ((slopes @ coefficients - target) ** 2).sum() * grid.dx * grid.dy
    return Expansion(coefficients, values, float(remaining) / 2)


def misfit(
    values: ArrayLike,
    u1: ArrayLike,
    u2: ArrayLike,
    spacing: Spacing = 1.0,
    mask: ArrayLike | None = None,
    order: int = 4,
) -> float:
    """Return S for any map K, in the discrete form that `dct` minimises.

    Parameters
    ----------
    values
        K, as ``[y, x]``.
    u1, u2
        The components of u along x and y, as ``[y, x]``.
    spacing, mask, order
        As for `plan`.

    Returns
    -------
    float

    Raises
    ------
    ValueError
        If the maps differ in shape, or are not finite inside the mask.

    Examples
    --------
    >>> y, x = np.indices((32, 32)) + 0.5
    >>> round(lensmass.misfit(x * y, y, x), 9)
    0.0
    """
    from .._problem.discrete import DiscreteProblem

    a, b, grid = single_field(("u1", "u2"), u1, u2, spacing, mask)
    log = single_field(("values", "u1"), values, a, spacing, mask)[0]
    problem = DiscreteProblem(grid, checked_order(order))
    along_x, along_y = problem.increments(a, b)
    across = (np.diff(log, axis=1) - along_x[:, :-1])[problem.rules_x[:, :-1] > 0] / grid.dx
    up = (np.diff(log, axis=0) - along_y[:-1])[problem.rules_y[:-1] > 0] / grid.dy
    return float((across**2).sum() + (up**2).sum()) * grid.dx * grid.dy / 2
