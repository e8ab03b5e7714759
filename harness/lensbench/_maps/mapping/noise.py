"""The noise that turning each ellipticity at random would give, at the cost of the grid alone.

In the weak limit the map is linear in the ellipticities, so its variance depends on each cell's sum
of w^2 |e|^2 and on nothing else. Noise with that variance is drawn on the coarsest grid that
resolves the window, and inverted as the data are. The draws' variance is then pooled among pixels
whose surroundings are alike, which takes most of the chance out of it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import ndimage, signal, sparse

from lensbench._output.progress import Progress
from lensbench._types import Array

from .gap_filling import Filling, shear_of
from .gridded import Gridded, blurred
from .inversions import Invert, finite_field, kaiser_squires

_NODES_PER_WIDTH = 1.5
_MOST_DRAWS = 3000  # a small field gets more draws than are asked for
_WORK = 2e7  # nodes times draws
_STRONGEST = 0.6  # shear beyond this is in a core, which is masked
_POOLED_DRAWS = 6000  # in effect, for an error of 1% in the noise


def _window_matrix(nodes: Array, cells: Array, width: float) -> Any:
    offsets = (nodes[:, None] - cells) / width
    return sparse.csr_array(np.exp(-(offsets**2) / 2) * (abs(offsets) < 3.8), dtype=np.float32)


class Noise:
    """The nodes of a finite-field map run from its first pixel to its last."""

    def __init__(self, gridded: Gridded, filling: Filling, by_fourier: bool, seed: int) -> None:
        rows, shape, self._seed = gridded.samples, np.array(gridded.mask.shape), seed
        wanted = np.ceil(shape * _NODES_PER_WIDTH / gridded.widths).astype(int) + 1
        counts = np.minimum(np.maximum(wanted, 12), shape)
        cells = counts if by_fourier else np.maximum(wanted, counts)
        pitch = shape / cells
        centres = [(np.arange(n) + 0.5) * p for n, p in zip(cells, pitch, strict=True)]
        self._nodes = (
            centres
            if by_fourier
            else [np.linspace(0.5, n - 0.5, k) for n, k in zip(shape, counts, strict=True)]
        )
        steps = np.array([each[1] - each[0] for each in self._nodes])
        self._shape, self._widths, self._steps = gridded.mask.shape, gridded.widths / steps, steps

        weight = rows.weight / rows.weight.max()
        depth, variance = (
            rows.binned(v, tuple(cells), tuple(pitch))
            for v in (weight, abs(weight * rows.e) ** 2 / 2)
        )
        self._scatter = np.sqrt(variance).astype(np.float32)
        self._up, self._across = (
            _window_matrix(*each) for each in zip(self._nodes, centres, gridded.widths, strict=True)
        )
        self._inside = self.at_nodes(filling.mask)
        self._spacing = spacing = tuple((steps * gridded.spacing).tolist())
        self._data = gridded.sums, gridded.depth, filling.kept
        self._inside += 1e-9 * (not self._inside.any())
        kept, under_window = self.at_nodes(filling.kept), self._smoothed(depth)
        self._gain = shear_of(1.0, under_window, kept)
        self._local = self._gain**2 * (self._up.power(2) @ (self._across.power(2) @ variance.T).T)
        self._by_fourier, self._weights = (
            by_fourier,
            None if filling.weights is None else self.at_nodes(filling.weights),
        )
        if by_fourier:
            self._gain *= self._smoothed(np.ones(depth.shape))
            self._invert = kaiser_squires(depth.shape, spacing, self._widths)
        else:
            self._invert = finite_field(kept.shape, spacing, self._weights, tol=1e-3)

    def _smoothed(self, values: Array) -> Any:
        return self._up @ (self._across @ values.T).T

    def at_nodes(self, values: Any) -> Array:
        places = np.meshgrid(*(each - 0.5 for each in self._nodes), indexing="ij")
        found: Array = ndimage.map_coordinates(1.0 * values, places, order=1, mode="nearest")
        return found

    def _draws(self, count: int, invert: Invert) -> Iterator[Array]:
        """Maps with zero mean over the data. Turning one draw of the shear gives another."""
        rng, inside = np.random.default_rng(self._seed), self._inside / self._inside.sum()
        for done in range(count):
            if done % 2 == 0:
                signs = 2 * rng.integers(0, 2, (2, *self._scatter.shape), np.int8) - 1
                first, second = (
                    each if self._by_fourier else self._smoothed(each)
                    for each in signs * self._scatter
                )
                g = self._gain * (first + 1j * second)
            kappa = invert(1j * g if done % 2 else g)
            yield kappa - np.einsum("ji,ji", kappa, inside)

    def draws_for(self, fewest: int, effort: float = 1.0) -> int:
        return max(fewest, int(effort * min(_MOST_DRAWS, _WORK / self._inside.size)))

    def _expected(self, variance: Array) -> Array:
        """Fit the variance with what is known of each node's surroundings, at three scales."""
        y, x = (np.arange(1 - n, n) / w for n, w in zip(variance.shape, self._widths, strict=True))
        half = np.maximum(y[:, None] ** 2 + x**2, 1e-9) / 2
        reach = ((1 - (1 + half) * np.exp(-half)) / half) ** 2  # of one galaxy's shear, in kappa^2
        spread = signal.fftconvolve(self._local, reach / reach.sum(), "same")
        floor = 1e-6 * self._local.mean() + 1e-300
        features = [np.log(np.maximum(each, floor)) for each in (self._local, spread)]
        depth = np.ones(variance.shape) if self._weights is None else self._weights
        features += [blurred(depth, scale * self._widths) for scale in (1, 2.5, 6)]
        terms = [
            1 + 0 * variance,
            *features,
            *(a * b for a, b in itertools.combinations_with_replacement(features, 2)),
        ]
        rows = np.flatnonzero(self._inside)[:: 1 + variance.size // 50000]
        design = np.column_stack([each.ravel()[rows] for each in terms])
        logs = np.log(variance.ravel()[rows] + floor)
        fitted = sum(
            c * each for c, each in zip(np.linalg.lstsq(design, logs, 1e-9)[0], terms, strict=True)
        )
        expected: Array = np.exp(np.clip(fitted, logs.min() - 1, logs.max() + 1))
        return expected

    def map(self, count: int, progress: Progress) -> Array:
        """Return the rms of kappa at each pixel."""
        variance = np.zeros(self._inside.shape)
        for done, kappa in enumerate(self._draws(count, self._invert)):
            progress(done / count, f"noise: draw {done + 1} of {count}")
            variance += kappa**2 / count
        # A Gaussian b windows wide averages 1 + 2 b^2 independent patches.
        pool = self._widths * math.sqrt(min(max(_POOLED_DRAWS / count - 1, 0.2) / 2, 25))
        expected, inside = self._expected(variance), self._inside + 1e-6
        variance = expected * blurred(inside * variance / expected, pool) / blurred(inside, pool)
        pixels = (
            (np.arange(n) + 0.5 - nodes[0]) / step
            for n, nodes, step in zip(self._shape, self._nodes, self._steps, strict=True)
        )
        logs = ndimage.map_coordinates(
            np.log(variance + 1e-300), np.meshgrid(*pixels, indexing="ij"), order=1, mode="nearest"
        )
        rms: Array = np.exp(logs / 2)
        return rms

    def of_sums(self, filters: Sequence[Array], count: int, spread: float) -> Array:
        """Return the rms of the sum of each filter times kappa.

        Unless ``spread`` is 0, the lens's own shear is allowed for: it raises the noise in a mass
        by about 1 / (1 - |g|)^2.
        """
        invert = self._invert
        if spread:
            g = spread * shear_of(*self._data)
            g = self.at_nodes(g.real) + 1j * self.at_nodes(g.imag)
            g /= np.maximum(abs(g) / _STRONGEST, 1)
            invert = finite_field(g.shape, self._spacing, self._weights, g, tol=1e-3)
        smooth = (self.at_nodes(blurred(each, (self._steps - 1) / 2)) for each in filters)
        table = (
            sparse.vstack([sparse.csr_array(each.reshape(1, -1)) for each in smooth])
            * self._steps.prod()
        )
        sums = [table @ kappa.ravel() for kappa in self._draws(count, invert)]
        rms: Array = np.sqrt(np.mean(np.square(sums), axis=0))
        return rms
