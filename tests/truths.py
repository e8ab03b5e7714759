"""Answers that the code under test did not produce."""

import itertools
from statistics import harmonic_mean as hmean

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft


def centres(shape, spacing=(1.0, 1.0)):
    y, x = np.indices(shape) + 0.5
    return x * spacing[1], y * spacing[0]


def smooth_field(n):
    """K, u1 and u2 on the unit square, with a gradient that does not vanish at the edge."""
    x, y = centres((n, n), (1 / n, 1 / n))
    values = np.sin(3 * x + 1) * np.exp(y) + x * y**2
    u1 = 3 * np.cos(3 * x + 1) * np.exp(y) + y**2
    u2 = np.sin(3 * x + 1) * np.exp(y) + 2 * x * y
    return values - values.mean(), u1, u2


def _integral(line, inside, i, order):
    """From pixel i to i + 1, of the polynomial through the nearest pixels of the same run."""
    first = i
    last = i + 1
    while first > 0 and inside[first - 1]:
        first -= 1
    while last + 1 < len(line) and inside[last + 1]:
        last += 1
    nodes = sorted(range(first, last + 1), key=lambda k: abs(k - i - 0.5))[:order]
    primitive = Polynomial.fit(nodes, line[nodes], len(nodes) - 1).integ()
    return primitive(i + 1) - primitive(i)


def least_squares(u1, u2, spacing=(1.0, 1.0), mask=None, order=2, first_edges=1.0, weights=None):
    """One equation for each edge. The minimum-norm solution has zero mean in each region.

    ``first_edges`` is the weight of those along the first row and along the first column.
    """
    inside = np.ones(u1.shape, bool) if mask is None else mask
    index = np.arange(u1.size).reshape(u1.shape)
    rows = []
    slopes = []
    weights = np.ones(u1.shape) if weights is None else weights
    for u, ok, at, h in ((u1, inside, index, spacing[1]), (u2.T, inside.T, index.T, spacing[0])):
        for j, i in itertools.product(range(u.shape[0]), range(u.shape[1] - 1)):
            if ok[j, i] and ok[j, i + 1]:
                row = np.zeros(u1.size)
                row[at[j, i]] = -1 / h
                row[at[j, i + 1]] = 1 / h
                root = np.sqrt(
                    (first_edges if j == 0 else 1) * hmean(weights.ravel()[at[j, i : i + 2]])
                )
                rows.append(root * row)
                slopes.append(root * _integral(u[j], ok[j], i, order))
    solution = np.linalg.lstsq(np.reshape(rows, (-1, u1.size)), np.array(slopes))[0]
    return np.where(inside, solution.reshape(u1.shape), np.nan)


def _edges(u, order):
    if order == 2 or u.shape[1] == 2:
        return (u[:, 1:] + u[:, :-1]) / 2
    if u.shape[1] == 3:
        return u @ np.array([[5, 8, -1], [-1, 8, 5]]).T / 12
    inner = -u[:, :-3] + 13 * u[:, 1:-2] + 13 * u[:, 2:-1] - u[:, 3:]
    return np.column_stack([u[:, :4] @ [9, 19, -5, 1], inner, u[:, -4:] @ [1, -5, 19, 9]]) / 24


def plain_dct(u1, u2, spacing=(1.0, 1.0), order=4):
    """The two-axis cosine transform that the tuned solver must match."""
    (dy, dx) = spacing
    (ny, nx) = u1.shape
    divergence = np.diff(_edges(u1, order), prepend=0, append=0) / dx
    divergence += np.diff(_edges(u2.T, order), prepend=0, append=0).T / dy
    along_y = (2 * np.sin(np.pi * np.arange(ny) / (2 * ny)) / dy) ** 2
    along_x = (2 * np.sin(np.pi * np.arange(nx) / (2 * nx)) / dx) ** 2
    eigenvalues = -along_y[:, None] - along_x
    eigenvalues[0, 0] = np.inf
    return fft.idctn(fft.dctn(divergence) / eigenvalues)


def isothermal(x, y, kappa0, core):
    """kappa and the reduced shear of one softened isothermal lens at the origin."""
    z = (x + 1j * y) / core
    q = abs(z) ** 2
    kappa = kappa0 * (1 + q / 2) / (1 + q) ** 1.5
    return kappa, -kappa0 * z**2 / (2 * (1 + q) ** 1.5) / (1 - kappa)


def relative_error(values, truth):
    assert np.array_equal(np.isnan(values), np.isnan(truth))
    return np.nanmax(abs(values - truth)) / max(np.nanmax(abs(truth)), 1e-300)


def _slope(values, inside, h):
    """Along x: of the polynomial through the five nearest pixels of the same run."""
    slopes = np.full(values.shape, np.nan)
    for j, line in enumerate(inside):
        for start, stop in np.flatnonzero(np.diff(line, prepend=False, append=False)).reshape(
            -1, 2
        ):
            count = min(5, stop - start)
            for i in range(start, stop) if count > 1 else ():
                nodes = np.clip(i - 2, start, stop - count) + np.arange(count)
                slopes[j, i] = np.linalg.solve(np.vander(nodes - i), values[j, nodes])[-2] / h
    return slopes


def plain_kaiser(g1, g2, spacing, mask=None):
    """u from the 2 x 2 system that Kaiser's relation is, pixel by pixel."""
    inside = np.ones(g1.shape, bool) if mask is None else mask
    a_x, b_x = (_slope(g, inside, spacing[1]) for g in (g1, g2))
    a_y, b_y = (_slope(g.T, inside.T, spacing[0]).T for g in (g1, g2))
    matrices = np.moveaxis([[1 + g1, g2], [g2, 1 - g1]], (0, 1), (2, 3))
    sources = np.stack([a_x + b_y, b_x - a_y], axis=2)[..., None]
    return -np.moveaxis(np.linalg.solve(matrices, sources)[..., 0], 2, 0)
