"""The noise that turning each ellipticity at random would give, at the cost of the grid alone.

In the weak limit the map is linear in the ellipticities, so its variance depends on each cell's sum
of w^2 |e|^2 and on nothing else. Noise with that variance is drawn on the coarsest grid that
resolves the window, and inverted as the data are.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._output.progress import Progress
from lensbench._types import Array

from .chance import robust_scatter
from .gap_filling import Filling, shear_of
from .gridded import Gridded, blurred
from .inversions import FiniteField, Invert, kaiser_squires
from .nodes import Nodes
from .options import Options
from .pooling import pooled_variance

_MOST_DRAWS = 3000  # a small field gets more draws than are asked for
_WORK = 2e7  # nodes times draws
_STRONGEST = 0.6  # shear beyond this is in a core, which is masked
_TOLERANCE = 1e-3  # of each draw's solve
# Even when no noise map is wanted, a rough one tells a halo from a peak of noise.
_ROUGH_DRAWS = 16
_ROUGH_EFFORT = 0.03
_LEAST_NOISE = 0.01  # of the highest peak, for a model's maps, which have no noise


class Noise:
    """Draws of one data set's noise. Each method that makes draws makes the same ones."""

    def __init__(self, gridded: Gridded, filling: Filling, by_fourier: bool, seed: int) -> None:
        self._gridded = gridded
        self._filling = filling
        self._by_fourier = by_fourier
        self._seed = seed
        self._nodes = nodes = Nodes(gridded, by_fourier)

        samples = gridded.samples
        heaviest = samples.weight.max()
        depth, variance = np.zeros((2, *nodes.cells))
        for block in samples.blocks():
            weight = block.weight / heaviest
            squares = weight**2 * (block.e.real**2 + block.e.imag**2) / 2
            block.add_to([depth, variance], [weight, squares], nodes.cell_pitch)
        self._scatter = np.sqrt(variance).astype(np.float32)

        self._inside = nodes.sample(filling.mask)
        if not self._inside.any():  # the data lie between the nodes
            self._inside += 1e-9
        self._weights = None if filling.weights is None else nodes.sample(filling.weights)
        self._gain = shear_of(1.0, nodes.under_window(depth), nodes.sample(filling.kept))
        self._shear_variance = self._gain**2 * nodes.under_squared_window(variance)
        if by_fourier:
            self._gain *= nodes.under_window(np.ones(nodes.cells))

    def _inversion(self, lens: Any = None) -> Invert:
        nodes = self._nodes
        if self._by_fourier:
            return kaiser_squires(nodes.cells, nodes.spacing, nodes.widths)
        solver = FiniteField(nodes.shape, nodes.spacing, self._weights, _TOLERANCE)
        return solver.weak if lens is None else solver.beside(lens)

    def _cell_sums(self, count: int) -> Iterator[Array]:
        """Each cell's sums of w e1 and of w e2. One serves two draws: as it is, and turned."""
        rng = np.random.default_rng(self._seed)
        for _ in range(0, count, 2):
            signs = 2 * rng.integers(0, 2, (2, *self._scatter.shape), np.int8) - 1
            yield signs * self._scatter

    def _draws(self, count: int, invert: Invert) -> Iterator[Array]:
        """Maps with zero mean over the data."""
        share = self._inside / self._inside.sum()
        for pair, (first, second) in enumerate(self._cell_sums(count)):
            if not self._by_fourier:  # which smooths as it inverts
                first = self._nodes.under_window(first)
                second = self._nodes.under_window(second)
            g = self._gain * (first + 1j * second)
            for turn in (1, 1j)[: count - 2 * pair]:
                kappa = invert(turn * g)
                yield kappa - np.einsum("ji,ji", kappa, share)

    def draws_for(self, fewest: int, effort: float = 1.0) -> int:
        affordable = min(_MOST_DRAWS, _WORK / self._inside.size)
        return max(fewest, int(effort * affordable))

    def rms(self, count: int, progress: Progress) -> Array:
        """Return the rms of kappa at each pixel."""
        variance: Array = np.zeros(self._nodes.shape)
        for done, kappa in enumerate(self._draws(count, self._inversion())):
            progress(done / count, f"noise: draw {done + 1} of {count}")
            variance += kappa**2 / count
        variance = pooled_variance(
            variance, count, self._shear_variance, self._inside, self._weights, self._nodes.widths
        )
        logs = self._nodes.at_pixels(np.log(variance + 1e-300) / 2)
        rms: Array = np.exp(logs, out=logs)
        return rms

    def of_sums(self, filters: Sequence[Array], count: int, spread: float) -> Array:
        """Return the sum of each filter times kappa, with one row for each draw.

        Unless ``spread`` is 0, the lens's own shear is allowed for: it raises the noise in a mass
        by about 1 / (1 - |g|)^2.
        """
        nodes = self._nodes
        lens = None
        if spread:
            g = spread * shear_of(self._gridded.sums, self._gridded.depth, self._filling.kept)
            lens = nodes.sample(g.real) + 1j * nodes.sample(g.imag)
            lens /= np.maximum(abs(lens) / _STRONGEST, 1)
        averaged = (blurred(each, (nodes.steps - 1) / 2) for each in filters)
        table = np.array([nodes.sample(each).ravel() for each in averaged]) * nodes.steps.prod()
        draws = self._draws(count, self._inversion(lens))
        return np.array([np.einsum("fn,n", table, kappa.ravel()) for kappa in draws])

    def of_shear_sum(self, factor_at: Callable[[Any], Any], count: int) -> Array:
        """Return each draw's sum over the samples of w Re(e times a factor's conjugate)."""
        up, across = self._nodes.cell_centres
        factors = factor_at(self._gridded.on_plane(across, up[:, None])).conj()
        used = np.nonzero(factors)
        factors = factors[used]
        sums = []
        for first, second in self._cell_sums(count):
            total = np.sum(factors * (first[used] + 1j * second[used]))
            sums += [total.real, (1j * total).real]
        return np.array(sums[:count])


@dataclass(frozen=True)
class NoiseMap:
    """The rms of kappa at each pixel. Without a ``source`` it is rough, and is not reported."""

    rms: Array
    draws: int = 0
    source: Noise | None = None

    @property
    def is_reported(self) -> bool:
        return self.source is not None


def noise_map(gridded: Gridded, filling: Filling, options: Options, progress: Progress) -> NoiseMap:
    """For smoothed data."""
    noise = Noise(gridded, filling, options.by_fourier, options.seed)
    if not options.rotations:
        return NoiseMap(noise.rms(noise.draws_for(_ROUGH_DRAWS, _ROUGH_EFFORT), progress))
    draws = noise.draws_for(options.rotations)
    return NoiseMap(noise.rms(draws, progress), draws, noise)


def noise_from_b_mode(e_mode: Array, b_mode: Array, filling: Filling) -> NoiseMap:
    """For shear maps that were not smoothed, whose pixels need not be independent."""
    least = _LEAST_NOISE * abs(e_mode[filling.mask]).max()
    scatter = max(robust_scatter(b_mode[filling.mask]), least, 1e-300)
    return NoiseMap(np.full(e_mode.shape, scatter))
