"""The paper's test problem (its section 4), on a square of side 1. Independent of the solvers."""

from dataclasses import dataclass

import numpy as np

from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask, Shape

FIELDS = ("square", "disc", "L", "holes", "islands")

# Three softened isothermal clumps: x, y, core radius and central kappa.
CLUMPS = ((0.42, 0.47, 0.07, 0.45), (0.66, 0.62, 0.05, 0.30), (0.31, 0.74, 0.045, 0.20))

# The noise of 70 galaxies per square arcminute over 10', with sigma = 0.3, smoothed over 0.5'.
_GALAXIES = 7000
_SIGMA = 0.3
_SMOOTHING = 0.05


@dataclass(frozen=True, kw_only=True)
class GridProblem:
    """A Neumann problem on one grid.

    Attributes
    ----------
    u
        The input that is timed, as ``[component, y, x]``.
    scale
        The rms of the solution. Errors are given as shares of it.
    first_order_error
        The share by which a solver with a discretisation of its own may differ from ours.
    unknown
        What a message calls the solution.
    """

    u: Array
    spacing: float | tuple[float, float]
    mask: Mask | None
    weights: Array | None = None
    scale: float
    first_order_error: float
    unknown: str = "K"

    @property
    def inside(self) -> Mask:
        """The mask, also for a full rectangle."""
        return np.ones(self.u.shape[1:], bool) if self.mask is None else self.mask

    @property
    def steps(self) -> tuple[float, float]:
        """The sides of a pixel, as (dy, dx)."""
        return self.spacing if isinstance(self.spacing, tuple) else (self.spacing, self.spacing)


@dataclass(frozen=True, kw_only=True)
class ClumpProblem(GridProblem):
    """The paper's three clumps on one grid, with the true K and its gradient without noise."""

    spacing: float
    truth: Array
    exact: Array  # the gradient in closed form
    clean: Array  # by three-point differences, as in the paper

    @property
    def noisy(self) -> Array:
        return self.u


def _centres(shape: Shape) -> tuple[Array, Array]:
    ny, nx = shape
    x = (np.arange(nx) + 0.5) / nx
    y = (np.arange(ny)[:, None] + 0.5) / ny
    return x, y


def field_mask(field: str, shape: Shape) -> Mask | None:
    """Return a named field of observation, or None for the full square."""
    x, y = _centres(shape)
    if field == "square":
        return None
    if field == "disc":
        return (x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.25
    if field == "L":
        return (x < 0.5) | (y < 0.5)
    if field == "islands":
        return (abs(x - 0.55) > 0.06) & (abs(y - 0.3) > 0.06)
    if field == "holes":
        mask = np.ones(shape, bool)
        for x0, y0, radius in np.random.default_rng(0).uniform([0, 0, 0.01], [1, 1, 0.03], (30, 3)):
            mask &= (x - x0) ** 2 + (y - y0) ** 2 > radius**2
        return mask
    raise UsageError(f"Unknown field {field!r}. Choose one of {', '.join(FIELDS)}.")


def model(
    x: Array, y: Array, clumps: tuple[tuple[float, ...], ...] = CLUMPS
) -> tuple[Array, Array]:
    """Return K = ln(1 - kappa) and its gradient."""
    shape = np.broadcast_shapes(x.shape, y.shape)
    kappa = np.zeros(shape)
    slope = np.zeros((2, *shape))
    for x0, y0, core, kappa0 in clumps:
        q = ((x - x0) ** 2 + (y - y0) ** 2) / core**2
        falling = kappa0 / ((1 + q) * np.sqrt(1 + q))
        kappa += falling * (1 + q / 2)
        radial = falling * (4 + q) / (2 * core**2 * (1 + q))
        slope[0] += radial * (x - x0)
        slope[1] += radial * (y - y0)
    return np.log1p(-kappa), slope / (1 - kappa)


def model_noise(shape: Shape, spacing: float, seed: int) -> Array:
    """Draw noise on u in Fourier space: each component has k^2 sigma^2 |W|^2 / 2n."""
    ky = 2 * np.pi * np.fft.fftfreq(shape[0], spacing)[:, None]
    squared = ky**2 + (2 * np.pi * np.fft.rfftfreq(shape[1], spacing)) ** 2
    power = squared * _SIGMA**2 * np.exp(-squared * _SMOOTHING**2) / (2 * _GALAXIES)
    white = np.random.default_rng([seed, *shape]).standard_normal((2, *shape))
    noise: Array = np.fft.irfft2(np.fft.rfft2(white) * np.sqrt(power) / spacing, shape)
    return noise


def first_order_error(shape: Shape) -> float:
    """Four times the error of the paper's direct method on the clumps, as a share of their rms."""
    return 2.5 / min(shape)


def make_problem(shape: Shape, field: str | Mask | None = "square", seed: int = 0) -> ClumpProblem:
    """Sample the model on square pixels, with the longer side of the grid as the unit.

    ``field`` is the name of a field, or its mask.
    """
    spacing = 1 / max(shape)
    x, y = _centres(shape)
    # On a rectangle, the shorter side shows only the middle of the model.
    x = 0.5 + (x - 0.5) * shape[1] * spacing
    y = 0.5 + (y - 0.5) * shape[0] * spacing
    truth, exact = model(x, y)
    clean = np.array(np.gradient(truth, spacing, edge_order=2)[::-1])
    noisy = clean + model_noise(shape, spacing, seed)
    mask = field_mask(field, shape) if isinstance(field, str) else field
    truth = centred(truth, mask)
    return ClumpProblem(
        u=noisy,
        spacing=spacing,
        mask=mask,
        scale=float(np.nanstd(truth)),
        first_order_error=first_order_error(shape),
        truth=truth,
        exact=exact,
        clean=clean,
    )


def centred(values: Array, mask: Mask | None) -> Array:
    """Return a map with zero mean in each region, and NaN outside the mask."""
    if mask is None:
        return np.asarray(values - values.mean(dtype=np.float64))
    from scipy import ndimage

    labels, count = ndimage.label(mask)
    means = np.append(np.nan, ndimage.mean(values, labels, np.arange(1, count + 1)))
    result: Array = values - means[labels]
    return result
