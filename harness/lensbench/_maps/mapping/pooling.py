"""Pool the variance of a few draws among places that are alike, to take the chance out of it."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from lensbench._types import Array

from .gridded import blurred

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
    design = np.column_stack(list(_quadratic_terms([each.ravel()[rows] for each in features])))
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
    """``inside`` is 1 where there are data, and ``weights`` are the solver's."""
    depth: Array = np.ones(variance.shape)
    if weights is not None:
        depth = weights
    expected = _expected_variance(variance, shear_variance, inside, depth, widths)
    # What the fit misses is averaged nearby. A Gaussian b windows wide has 1 + 2 b^2 patches.
    patches = max(_POOLED_DRAWS / draws, 1.2)
    pool = widths * min(math.sqrt((patches - 1) / 2), 5)
    counted = inside + 1e-6
    pooled: Array = expected * blurred(counted * variance / expected, pool) / blurred(counted, pool)
    return pooled
