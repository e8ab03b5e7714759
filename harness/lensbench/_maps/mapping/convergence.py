"""From gridded shear to kappa and its B-mode, by either method."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

import lensmass
from lensbench._types import Array, Mask

from .gap_filling import Filling, shear_of, without_specks
from .gridded import Gridded, blurred
from .inversions import FAINT, finite_field, kaiser_squires
from .signs import WeakMaps
from .strong_lensing import find_cores


@dataclass(frozen=True)
class Convergence:
    """Maps that run on across bridged gaps. ``mask`` has the pixels with data, less the ``cores``.

    ``weak`` has the E-mode in the weak limit, that with g2 flipped, and the B-mode.
    """

    kappa: Array
    b_mode: Array
    weak: WeakMaps
    mask: Mask
    cores: Mask
    notes: tuple[str, ...] = ()


def _centred(values: Array, mask: Mask) -> Array:
    centred: Array = values - values[mask].mean()
    return centred


def by_fourier(gridded: Gridded, filling: Filling, mean_kappa: float | None) -> Convergence:
    """A pixel's weighted sum is over the mean weight nearby, so empty ones lose no signal."""
    rows, mask, widths = gridded.samples, filling.mask, gridded.widths
    depth = blurred(rows.binned(rows.weight, mask.shape), widths) / blurred(
        np.ones(mask.shape), widths
    )
    g = shear_of(rows.binned(rows.weight * rows.e, mask.shape), depth, filling.kept)
    invert = kaiser_squires(mask.shape, gridded.spacing, widths)
    e_mode, mirrored, b_mode = (_centred(invert(each), mask) for each in (g, g.conj(), -1j * g))
    return Convergence(
        e_mode + (mean_kappa or 0), b_mode, WeakMaps(e_mode, mirrored, b_mode), mask, mask & False
    )


def _solver_weights(weights: Array | None) -> dict[str, Any]:
    """The keywords for `lensmass`. Equal weights are only a mask, which is quicker."""
    if weights is None:
        return {}
    return {"weights": weights} if np.ptp(weights[weights > 0]) else {"mask": weights > 0}


def by_finite_field(
    gridded: Gridded, filling: Filling, mean_kappa: float | None, spread: float
) -> Convergence:
    """``spread`` is the sources' f, or 0 if the input is shear and not reduced shear."""
    g, mask, spacing = (
        shear_of(gridded.sums, gridded.depth, filling.kept),
        filling.mask,
        gridded.spacing,
    )
    weights, cores, notes = filling.weights, mask & False, list[str]()
    invert = finite_field(mask.shape, spacing, weights)
    e_mode, mirrored = (_centred(invert(each), mask) for each in (g, g.conj()))
    if spread:
        cores, notes = find_cores(gridded, spread * g, mask)
    if cores.any():
        weights = ~cores * (1.0 if weights is None else weights)
        domain, said = without_specks(weights > 0)
        weights, mask, notes = weights * domain, mask & domain, notes + said
        if not mask.any():
            raise ValueError(
                f"Every pixel is masked. {' '.join(notes)} Smooth more, or add --linear."
            )

    scale, field = spread or FAINT, _solver_weights(weights)
    field["spacing"] = spacing
    g = scale * np.where(cores, 0, g)
    with warnings.catch_warnings(action="ignore" if cores.any() else None):  # said once already
        if not spread:
            kappa = e_mode + (mean_kappa or 0)
        elif not gridded.smoothing:
            mean = None if mean_kappa is None else spread * mean_kappa
            kappa = lensmass.kappa_from_shear(g.real, g.imag, mean_kappa=mean, **field) / spread
        else:  # the sheet is fixed where there are data
            left = 1 - lensmass.kappa_from_shear(g.real, g.imag, **field)
            level = (
                np.exp(np.log(left[mask]).mean())
                if mean_kappa is None
                else left[mask].mean() / (1 - spread * mean_kappa)
            )
            kappa = (1 - left / level) / spread
    with warnings.catch_warnings(action="ignore"):
        b_mode = _centred(lensmass.b_mode_from_shear(g.real, g.imag, **field) / scale, mask)
    return Convergence(
        kappa,
        b_mode,
        WeakMaps(e_mode, mirrored, np.nan_to_num(b_mode)),
        mask,
        cores & filling.mask,
        tuple(notes),
    )


def filled_in(kappa: Array) -> Array:
    """Give each pixel that was cut out the nearest value."""
    nearest = ndimage.distance_transform_edt(
        np.isnan(kappa), return_distances=False, return_indices=True
    )
    filled: Array = kappa[tuple(nearest)]
    return filled
