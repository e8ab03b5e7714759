"""The noise that turning each ellipticity at random would give, at the cost of the grid alone.

In the weak limit the map is linear in the ellipticities, so its variance depends on each cell's sum
of w^2 |e|^2 and on nothing else. Noise with that variance is drawn on the coarsest grid that
resolves the window, and inverted as the data are.
"""

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, sparse

from lensbench._maps.threads import on_two_cores
from lensbench._output.progress import Progress
from lensbench._types import Array, Mask, Shape

from .data_checks import robust_scatter
from .gaps import ShearField, shear_of
from .grid import GriddedShear, blurred, is_large
from .inversion import FiniteField, Invert, kaiser_squires
from .options import MapOptions
from .sky import ShearModel

# --- The coarsest grid that resolves the window, on which the noise is drawn.

_NODES_PER_WIDTH = 1.5
_FEWEST_NODES = 12  # along an axis
_WINDOW_REACH = 3.8  # in widths


def _window_matrix(nodes: Array, cells: Array, width: float) -> Any:
    offsets = (nodes[:, None] - cells) / width
    heights = np.exp(-(offsets**2) / 2) * (abs(offsets) < _WINDOW_REACH)
    return sparse.csr_array(heights, dtype=np.float32)


def _interpolated(values: Any, places: Array, axis: int) -> Array:
    """Linearly along one axis of a map. Beyond the ends, the nearest value holds."""
    last = values.shape[axis] - 1
    places = np.clip(places, 0, last)
    below = np.minimum(places.astype(np.intp), last - 1)
    share = np.expand_dims(places - below, 1 - axis).astype(np.result_type(values, np.float32))
    result: Array = values.take(below, axis) * (1 - share)
    result += values.take(below + 1, axis) * share
    return result


class NoiseLattice:
    """A coarse lattice on which random draws of the noise are smoothed.

    Samples are summed in cells, and the window carries those sums to the nodes.

    The nodes of a finite-field map run from its first pixel to its last, since its edge matters.
    Kaiser-Squires works on the cells themselves.

    Attributes
    ----------
    steps, cell_pitch, cell_centres
        In the map's pixels, along y and along x.
    widths
        The window's sigma, in nodes.
    """

    def __init__(self, gridded: GriddedShear, by_fourier: bool) -> None:
        pixels = np.array(gridded.mask.shape)
        wanted = np.ceil(pixels * _NODES_PER_WIDTH / gridded.widths).astype(int) + 1
        counts = np.minimum(np.maximum(wanted, _FEWEST_NODES), pixels)
        # A window that is narrower than a pixel needs smaller cells.
        cells = counts if by_fourier else np.maximum(wanted, counts)
        pitch = pixels / cells
        self.shape: Shape = int(counts[0]), int(counts[1])
        self.cells: Shape = int(cells[0]), int(cells[1])
        self.cell_pitch = float(pitch[0]), float(pitch[1])
        self.cell_centres = [(np.arange(cells[axis]) + 0.5) * pitch[axis] for axis in (0, 1)]

        self._pixels = pixels
        end_to_end = [np.linspace(0.5, pixels[axis] - 0.5, counts[axis]) for axis in (0, 1)]
        self._places = self.cell_centres if by_fourier else end_to_end
        self.steps = np.array([places[1] - places[0] for places in self._places])
        self.widths = gridded.widths / self.steps
        self.spacing = float(self.steps[0] * gridded.aspect), float(self.steps[1])
        self._up = _window_matrix(self._places[0], self.cell_centres[0], gridded.widths[0])
        self._across = _window_matrix(self._places[1], self.cell_centres[1], gridded.widths[1])

    def under_window(self, cell_sums: Array) -> Any:
        """Return the sums under the window at each node.

        For one map, or for a stack with any number of axes before y and x.
        """
        rows, columns = self.cells
        by_row = np.moveaxis(cell_sums, -2, 0).reshape(rows, -1)
        by_column = (self._up @ by_row).reshape(-1, columns).T
        nodes = (self._across @ by_column).T.reshape(self.shape[0], *cell_sums.shape[:-2], -1)
        return np.moveaxis(nodes, 0, -2)

    def under_squared_window(self, cell_sums: Array) -> Any:
        return self._up.power(2) @ (self._across.power(2) @ cell_sums.T).T

    def sample(self, pixel_values: Any) -> Array:
        rows = _interpolated(pixel_values, self._places[0] - 0.5, axis=0)
        return _interpolated(rows, self._places[1] - 0.5, axis=1).astype(float)

    def at_pixels(self, node_values: Array) -> Array:
        for axis in (1, 0):
            centres = np.arange(self._pixels[axis]) + 0.5
            places = (centres - self._places[axis][0]) / self.steps[axis]
            node_values = _interpolated(node_values, places, axis)
        return node_values


# --- Pool the variance of a few draws among places that are alike, to take the chance out of it.

_POOLED_DRAWS = 6000  # in effect, for an error of 1% in the noise
_DEPTH_SCALES = (1, 2.5, 6)  # in windows
_MOST_FITTED = 50000  # nodes


def _spread_to_kappa(shear_variance: Array, widths: Array) -> Array:
    """Convolve with the square of the kappa that one galaxy's shear makes around itself."""
    ny, nx = shear_variance.shape
    padded = [fft.next_fast_len(2 * n - 1, real=True) for n in (ny, nx)]
    y = fft.fftfreq(padded[0])[:, None] * padded[0] / widths[0]
    x = fft.fftfreq(padded[1]) * padded[1] / widths[1]
    half_square = np.maximum(y**2 + x**2, 1e-9) / 2
    kernel = ((1 - (1 + half_square) * np.exp(-half_square)) / half_square) ** 2
    modes = fft.rfft2(shear_variance, padded) * fft.rfft2(kernel / kernel.sum())
    spread: Array = fft.irfft2(modes, padded)[:ny, :nx]
    return spread


def _quadratic_terms(features: Sequence[Array]) -> Iterator[Array]:
    yield np.ones(features[0].shape)
    yield from features
    for first, second in itertools.combinations_with_replacement(features, 2):
        yield first * second


def _expected_variance(
    variance: Array, shear_variance: Array, inside: Array, depth: Array, widths: Array
) -> Array:
    """Fit the variance with what is known of each node's surroundings."""
    floor = 1e-6 * shear_variance.mean() + 1e-300
    features = [
        np.log(np.maximum(shear_variance, floor)),
        np.log(np.maximum(_spread_to_kappa(shear_variance, widths), floor)),
        *(blurred(depth, scale * widths) for scale in _DEPTH_SCALES),
    ]
    rows = np.flatnonzero(inside)[:: 1 + variance.size // _MOST_FITTED]
    design = np.column_stack(
        list(_quadratic_terms([feature.ravel()[rows] for feature in features]))
    )
    logs = np.log(variance.ravel()[rows] + floor)
    coefficients = np.linalg.lstsq(design, logs, rcond=1e-9)[0]
    fitted = np.zeros(variance.shape)
    for coefficient, term in zip(coefficients, _quadratic_terms(features), strict=True):
        fitted += coefficient * term
    expected: Array = np.exp(np.clip(fitted, logs.min() - 1, logs.max() + 1))
    return expected


def pooled_variance(
    variance: Array,
    draws: int,
    shear_variance: Array,
    inside: Array,
    weights: Array | None,
    widths: Array,
) -> Array:
    """Return the variance of kappa at each pixel, pooled over neighbouring pixels.

    ``inside`` is 1 where there are data, and ``weights`` are the solver's.
    """
    depth = np.ones(variance.shape) if weights is None else weights
    expected = _expected_variance(variance, shear_variance, inside, depth, widths)
    # What the fit misses is averaged nearby. A Gaussian b windows wide has 1 + 2 b^2 patches.
    patches = max(_POOLED_DRAWS / draws, 1.2)
    pool = widths * min(math.sqrt((patches - 1) / 2), 5)
    counted = inside + 1e-6
    pooled: Array = expected * blurred(counted * variance / expected, pool) / blurred(counted, pool)
    return pooled


# --- The draws.

_MOST_DRAWS = 3000  # a small field gets more draws than are asked for
_WORK = 2e7  # nodes times draws
_BATCH = 30_000  # cells in the draws that are made together
_STRONGEST = 0.6  # shear beyond this is in a core, which is masked
_TOLERANCE = 1e-3  # of each draw's solve
_WIDE_TOLERANCE = 3e-3  # in a wide field, where far more draws are pooled
# Even when no noise map is wanted, a rough one tells a halo from a peak of noise.
_ROUGH_DRAWS = 16
_ROUGH_EFFORT = 0.03
_LEAST_NOISE = 0.01  # of the highest peak, for a model's maps, which have no noise


@dataclass(frozen=True)
class _Batch:
    """A batch of random signs, from which some draws of the noise are made.

    ``coins`` are 0 or 1. A pair of maps of them serves two draws: as it is, and turned.
    """

    draws: int
    coins: Any


def _sum_of_squares(kappa: Array) -> Array:
    squares: Array = np.einsum("nji,nji->ji", kappa, kappa)
    return squares


class Noise:
    """Draws of one data set's noise. Each method that makes draws makes the same ones."""

    def __init__(self, field: ShearField, by_fourier: bool, seed: int) -> None:
        gridded = field.gridded
        filling = field.filling
        self._field = field
        self._by_fourier = by_fourier
        self._seed = seed
        self._precision = gridded.depth.dtype
        nodes = NoiseLattice(gridded, by_fourier)
        self._nodes = nodes

        samples = gridded.samples
        heaviest = samples.weight.max()
        depth, variance = np.zeros((2, *nodes.cells))
        for block in samples.blocks():
            weight = block.weight / heaviest
            squares = weight**2 * (block.e.real**2 + block.e.imag**2) / 2
            block.add_to([depth, variance], [weight, squares], nodes.cell_pitch)
        self._scatter = np.sqrt(variance).astype(np.float32)  # of one component of a cell's sum

        self._inside = nodes.sample(filling.mask)
        if not self._inside.any():  # the data lie between the nodes
            self._inside += 1e-9
        self._weights = None if filling.weights is None else nodes.sample(filling.weights)
        # The gain turns a sum under the window into shear.
        self._gain = shear_of(1.0, nodes.under_window(depth), nodes.sample(filling.kept))
        self._shear_variance = self._gain**2 * nodes.under_squared_window(variance)
        if by_fourier:
            self._gain *= nodes.under_window(np.ones(nodes.cells))
        self._gain = self._gain.astype(self._precision)
        self._share = (self._inside / self._inside.sum()).astype(self._precision)

    def _inversion(self, lens: Any = None) -> Invert:
        nodes = self._nodes
        if self._by_fourier:
            return kaiser_squires(nodes.cells, nodes.spacing, nodes.widths)
        tolerance = _WIDE_TOLERANCE if is_large(nodes.shape) else _TOLERANCE
        solver = FiniteField(nodes.shape, nodes.spacing, self._weights, tolerance, self._precision)
        return solver.weak if lens is None else solver.beside(lens)

    def _batches(self, count: int) -> Iterator[_Batch]:
        rng = np.random.default_rng(self._seed)
        most = 2 * max(1, _BATCH // self._scatter.size)
        for done in range(0, count, most):
            draws = min(most, count - done)
            coins = np.empty(((draws + 1) // 2, 2, *self._scatter.shape), np.int8)
            for pair in coins:
                pair[:] = rng.integers(0, 2, pair.shape, np.int8)
            yield _Batch(draws, coins)

    def _cell_sums(self, batch: _Batch) -> Array:
        """Return each cell's sums of w e1 and of w e2, as ``[pair, component, y, x]``."""
        sums: Array = (2 * batch.coins - 1) * self._scatter
        return sums

    def _draw(self, batch: _Batch, invert: Invert) -> Array:
        """Return a stack of maps, each with zero mean over the data."""
        sums = self._cell_sums(batch)
        if not self._by_fourier:  # which smooths as it inverts
            sums = self._nodes.under_window(sums)
        g = np.empty(sums.shape, np.result_type(self._precision, 1j))
        np.multiply(self._gain, sums[:, 0], out=g[:, 0].real)
        np.multiply(self._gain, sums[:, 1], out=g[:, 0].imag)
        np.multiply(g[:, 0], 1j, out=g[:, 1])  # turned by 45 degrees, it is an independent draw
        kappa = invert(g.reshape(-1, *self._gain.shape)[: batch.draws])
        kappa -= np.einsum("nji,ji->n", kappa, self._share)[:, None, None]
        return kappa

    def _summaries(
        self, count: int, summarise: Callable[[Array], Array], lens: Any = None
    ) -> Iterator[tuple[int, Array]]:
        """Yield each batch's number of draws and its summary, in order. Two cores share them."""
        own = threading.local()

        def work(batch: _Batch) -> tuple[int, Array]:
            if not hasattr(own, "invert"):
                own.invert = self._inversion(lens)
            return batch.draws, summarise(self._draw(batch, own.invert))

        return on_two_cores(work, self._batches(count))

    def draws_for(self, fewest: int, effort: float = 1.0) -> int:
        affordable = min(_MOST_DRAWS, _WORK / self._inside.size)
        return max(fewest, int(effort * affordable))

    def rms(self, count: int, progress: Progress) -> Array:
        """Return the rms of kappa at each pixel."""
        variance: Array = np.zeros(self._nodes.shape)
        done = 0
        for draws, squares in self._summaries(count, _sum_of_squares):
            variance += squares
            done += draws
            progress(done / count, f"noise: draw {done} of {count}")
        variance /= count
        variance = pooled_variance(
            variance, count, self._shear_variance, self._inside, self._weights, self._nodes.widths
        )
        logs = self._nodes.at_pixels((np.log(variance + 1e-300) / 2).astype(self._precision))
        rms: Array = np.exp(logs, out=logs)
        return rms

    def of_sums(self, filters: Sequence[Array], count: int, model: ShearModel) -> Array:
        """Return the sum of each filter times kappa, with one row for each draw.

        For reduced shear, the lens's own is allowed for: it raises the noise in a mass by about
        1 / (1 - |g|)^2.
        """
        nodes = self._nodes
        lens = None
        if not model.is_linear:
            g = model.spread * self._field.shear()
            lens = nodes.sample(g.real) + 1j * nodes.sample(g.imag)
            lens /= np.maximum(abs(lens) / _STRONGEST, 1)
        averaged = (blurred(aperture_filter, (nodes.steps - 1) / 2) for aperture_filter in filters)
        table = (
            np.array([nodes.sample(average).ravel() for average in averaged]) * nodes.steps.prod()
        )

        def filtered(kappa: Array) -> Array:
            sums: Array = np.einsum("fn,dn->df", table, kappa.reshape(len(kappa), -1))
            return sums

        return np.concatenate([sums for _, sums in self._summaries(count, filtered, lens)])

    def of_shear_sums(self, factors_at: Sequence[Callable[[Any], Any]], count: int) -> Array:
        """Return each draw's sums of w Re(e times each factor's conjugate), over the samples."""
        up, across = self._nodes.cell_centres
        positions = self._field.gridded.on_plane(across, up[:, None])
        factors = np.array([factor_at(positions).conj() for factor_at in factors_at])
        rows, columns = np.nonzero(factors.any(axis=0))
        factors = factors[:, rows, columns]
        sums = []
        for batch in self._batches(count):
            used = self._cell_sums(batch)[..., rows, columns]
            totals = np.einsum("pn,fn->pf", used[:, 0] + 1j * used[:, 1], factors)
            both_draws = np.stack([totals.real, (1j * totals).real], axis=1)
            sums.append(both_draws.reshape(-1, len(factors)))
        return np.concatenate(sums)[:count]


@dataclass(frozen=True)
class NoiseMap:
    """The rms of kappa at each pixel. Without a ``source`` it is rough, and is not reported."""

    rms: Array
    draws: int = 0
    source: Noise | None = None

    @property
    def is_reported(self) -> bool:
        return self.source is not None


def noise_map(field: ShearField, options: MapOptions, progress: Progress) -> NoiseMap:
    """Return the noise map of smoothed data."""
    noise = Noise(field, options.by_fourier, options.seed)
    if not options.rotations:
        return NoiseMap(noise.rms(noise.draws_for(_ROUGH_DRAWS, _ROUGH_EFFORT), progress))
    draws = noise.draws_for(options.rotations)
    return NoiseMap(noise.rms(draws, progress), draws, noise)


def noise_from_b_mode(e_mode: Array, b_mode: Array, mask: Mask) -> NoiseMap:
    """Estimate the noise from the scatter of the B-mode.

    For shear maps that were not smoothed, whose pixels need not be independent.
    """
    least = _LEAST_NOISE * abs(e_mode[mask]).max()
    scatter = max(robust_scatter(b_mode[mask]), least, 1e-300)
    return NoiseMap(np.full(e_mode.shape, scatter))
