"""From gridded shear to kappa and its B-mode, by either method."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from lensbench._types import Array, Mask

from .gap_filling import Filling, shear_of, without_specks
from .geometry import LINEAR, ShearModel
from .gridded import Gridded, blurred, is_large
from .inversions import FAINT, FiniteField, kaiser_squires
from .signs import WeakMaps
from .strong_lensing import find_cores

# The window's sums are good to about 1e-4, so smoothed shear gains nothing from a finer solve.
_SMOOTHED_TOLERANCE = 1e-5
_LARGE_TOLERANCE = 1.5e-4  # which moves no map by a hundredth of its noise
_EXACT_TOLERANCE = 1e-8
_SIGNS_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Convergence:
    """Maps that run on across bridged gaps.

    Attributes
    ----------
    e_mode
        kappa in the weak limit, with zero mean.
    mask
        The pixels with data, less the ``cores``.
    model
        How the shear was taken to depend on kappa.
    """

    kappa: Array
    b_mode: Array
    e_mode: Array
    weak: WeakMaps
    mask: Mask
    cores: Mask
    solver: str
    model: ShearModel
    notes: tuple[str, ...] = ()


def _centred(values: Array, mask: Mask) -> Array:
    values -= values.mean(where=mask, dtype=float)
    return values


def by_fourier(gridded: Gridded, filling: Filling, mean_kappa: float | None) -> Convergence:
    """A pixel's weighted sum is over the mean weight nearby, so empty ones lose no signal."""
    samples = gridded.samples
    mask = filling.mask
    depth = blurred(samples.binned(samples.weight, mask.shape), gridded.widths)
    depth /= blurred(np.ones(mask.shape), gridded.widths)
    g = shear_of(samples.binned(samples.weight * samples.e, mask.shape), depth, filling.kept)
    invert = kaiser_squires(mask.shape, gridded.spacing, gridded.widths)
    e_mode = _centred(invert(g), mask)
    b_mode = _centred(invert(-1j * g), mask)
    return Convergence(
        kappa=e_mode + (mean_kappa or 0),
        b_mode=b_mode,
        e_mode=e_mode,
        weak=WeakMaps(e_mode, _centred(invert(g.conj()), mask), b_mode),
        mask=mask,
        cores=np.zeros(mask.shape, bool),
        solver="",
        model=LINEAR,
    )


def _solver(gridded: Gridded, weights: Array | None) -> FiniteField:
    if not gridded.smoothing:
        tolerance = _EXACT_TOLERANCE
    elif is_large(gridded.mask.shape):
        tolerance = _LARGE_TOLERANCE
    else:
        tolerance = _SMOOTHED_TOLERANCE
    return FiniteField(gridded.mask.shape, gridded.spacing, weights, tolerance, gridded.depth.dtype)


def _step_for_signs(gridded: Gridded, filling: Filling) -> int:
    """Two pixels to a window show a peak's height to within a few per cent."""
    if not is_large(gridded.mask.shape):
        return 1
    step = max(1, round(gridded.widths.min() / 2))
    sparse = filling.mask[::step, ::step]
    if min(sparse.shape) < 16 or not sparse.any():
        return 1
    return step


def _with_g2_flipped(g: Any, solver: FiniteField, gridded: Gridded, filling: Filling) -> Array:
    step = _step_for_signs(gridded, filling)
    shown = np.s_[::step, ::step]
    if step > 1:
        weights = filling.weights
        if weights is not None:
            weights = weights[shown]
        solver = FiniteField(
            g[shown].shape, gridded.spacing, weights, _SIGNS_TOLERANCE, gridded.depth.dtype
        )
    return _centred(solver.weak(g[shown].conj()), filling.mask[shown])


def _to_even_depth(g: Any, gridded: Gridded, weak_kappa: Array, spread: float) -> None:
    """Change gamma / (1 - f kappa), in place, from the f of each place to that of the field.

    The change is small, so the map of the weak limit is good enough for its kappa.
    """
    samples = gridded.samples
    if samples.strength is None:
        return
    shape = gridded.mask.shape
    relative = samples.strength / np.average(samples.strength, weights=samples.weight)
    excess = blurred(samples.binned(samples.weight * (relative - 1), shape), gridded.widths)
    excess /= np.maximum(blurred(samples.binned(samples.weight, shape), gridded.widths), 1e-300)
    over_remainder = np.expm1(np.clip(np.nan_to_num(spread * weak_kappa), -1, 1))
    g *= np.clip(1 - excess * over_remainder, 0.5, 1.5)


def _kappa_from(
    potential: Array, mask: Mask, mean: float | None, spread: float, is_cut: bool
) -> Array:
    """Turn K = ln(1 - f kappa) into kappa, in place, and fix the mass sheet where there are data.

    In a field that ``is_cut`` at its gaps, each separate region has a sheet of its own.
    """
    if not is_cut:
        potential -= potential.mean(where=mask, dtype=float)
    remainder: Array = np.exp(potential, out=potential)  # 1 - f kappa
    if mean is not None and is_cut:
        labels, _ = ndimage.label(mask)
        counts = np.bincount(labels[mask])
        levels = np.bincount(labels[mask], remainder[mask]) / np.maximum(counts, 1)
        remainder[mask] *= (1 - spread * mean) / levels[labels[mask]]
    elif mean is not None:
        remainder *= (1 - spread * mean) / remainder.mean(where=mask, dtype=float)
    kappa = np.subtract(1, remainder, out=remainder)
    kappa /= spread
    return kappa


@dataclass(frozen=True)
class _Field:
    """The pixels that are solved for, once any ``cores`` of strong lenses are cut out."""

    mask: Mask
    cores: Mask
    solver: FiniteField
    notes: tuple[str, ...] = ()


def _without_cores(whole: _Field, g: Any, gridded: Gridded, filling: Filling) -> _Field:
    """The shear in a core is set to zero, in place."""
    cores, notes = find_cores(gridded, g, whole.mask)
    if not cores.any():
        return whole
    if filling.weights is None:
        weights = 1.0 * ~cores
    else:
        weights = filling.weights * ~cores
    domain, of_specks = without_specks(weights > 0)
    notes += of_specks
    mask = whole.mask & domain
    if not mask.any():
        raise ValueError(f"Every pixel is masked. {' '.join(notes)} Smooth more, or add --linear.")
    g[cores] = 0
    return _Field(mask, cores, _solver(gridded, weights * domain), tuple(notes))


def by_finite_field(
    gridded: Gridded, filling: Filling, mean_kappa: float | None, model: ShearModel
) -> Convergence:
    g = shear_of(gridded.sums, gridded.depth, filling.kept)
    no_cores = np.zeros(filling.mask.shape, bool)
    field = _Field(filling.mask, no_cores, _solver(gridded, filling.weights))
    e_mode = _centred(field.solver.weak(g), field.mask)
    g2_flipped = _with_g2_flipped(g, field.solver, gridded, filling)

    # f g is the reduced shear of f kappa. Shear itself is made so faint that it needs no reducing.
    if model.is_linear:
        scale = FAINT
        g *= scale
    else:
        scale = model.spread
        g *= scale
        _to_even_depth(g, gridded, e_mode + (mean_kappa or 0), model.spread)
        field = _without_cores(field, g, gridded, filling)

    with warnings.catch_warnings():
        if field.cores.any():
            warnings.simplefilter("ignore")  # the strong shear has had its warning
        u = field.solver.field(g)
    del g  # on a large grid, memory counts
    if model.is_linear:
        potential = -scale * e_mode
    else:
        potential = field.solver.potential(*u)
    b_mode = _centred(field.solver.b_mode(*u, potential), field.mask)
    b_mode /= scale
    del u
    if model.is_linear:
        kappa = e_mode + (mean_kappa or 0)
    else:
        kappa = _kappa_from(potential, field.mask, mean_kappa, scale, is_cut=not gridded.smoothing)

    step = _step_for_signs(gridded, filling)
    weak = WeakMaps(e_mode[::step, ::step], g2_flipped, np.nan_to_num(b_mode[::step, ::step]), step)
    return Convergence(
        kappa=kappa,
        b_mode=b_mode,
        e_mode=e_mode,
        weak=weak,
        mask=field.mask,
        cores=field.cores & filling.mask,
        solver=field.solver.method,
        model=model,
        notes=field.notes,
    )
