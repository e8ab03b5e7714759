"""From gridded shear to kappa and its B-mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, ndimage

import lensmass
from lensbench._maps.warning_log import warn
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask, Shape

from .data_checks import WeakMaps
from .gaps import ShearField, find_cores, shear_of, without_specks
from .grid import GriddedShear, blurred, is_large
from .sky import LINEAR, ShearModel

# --- The two ways from shear to kappa: the finite-field method, and that of Kaiser and Squires.

Invert = Callable[[Any], Array]
"""From complex shear to kappa, up to a constant."""

FAINT = 1e-9  # shear scaled by this is in the weak limit, where signal and noise just add
_BAND = 128  # rows, in which a large field is differentiated
_STENCIL = 4  # rows that a derivative may reach


class FiniteField:
    """The finite-field inversion of shear to kappa on one grid.

    Its solver is set up once for all the maps of a field. ``weights`` are 0 where it is cut.

    It takes one field or a stack. A result is NaN in a cut, and has zero mean in each region.
    """

    def __init__(
        self,
        shape: Shape,
        spacing: tuple[float, float],
        weights: Array | None,
        tolerance: float,
        dtype: Any,
    ) -> None:
        self._spacing = spacing
        self._mask = None if weights is None or weights.all() else weights > 0
        options: dict[str, Any] = {"mask": self._mask}
        if weights is not None and weights.max() > weights.min(where=weights > 0, initial=np.inf):
            options = {"weights": weights}  # equal ones are only a mask, which is quicker
        self._dtype = dtype
        self._solver = lensmass.plan(
            None, shape, spacing, tol=tolerance, dtype=self._dtype, **options
        )
        self.method = self._solver.method

    def field(self, g: Any, scale: float = 1.0, has_warned: bool = False) -> tuple[Array, Array]:
        """Return u, the gradient of K = ln(1 - kappa), for a multiple of the reduced shear.

        With ``has_warned``, the user already knows that the shear is strong.
        """
        report = (lambda text: None) if has_warned else warn

        def of_rows(rows: slice) -> tuple[Array, Array]:
            g1 = np.multiply(g.real[..., rows, :], scale, dtype=float)
            g2 = np.multiply(g[..., rows, :].imag, scale, dtype=float)
            return lensmass.u_from_shear(g1, g2, self._spacing, self._mask, warn=report)

        if self._mask is not None or self._dtype == np.float64:
            return of_rows(slice(None))
        # Differences need double precision. Taking them in bands saves holding it for all.
        u1, u2 = np.empty((2, *g.shape), self._dtype)
        for start in range(0, g.shape[-2], _BAND):
            first = max(start - _STENCIL, 0)
            with_margin = of_rows(slice(first, start + _BAND + _STENCIL))
            less_margin = slice(start - first, start - first + _BAND)
            for whole, band in zip((u1, u2), with_margin, strict=True):
                whole[..., start : start + _BAND, :] = band[..., less_margin, :]
        return u1, u2

    def potential(self, u1: Array, u2: Array) -> Array:
        values: Array = self._solver.solve(u1, u2).values
        return values

    def weak(self, g: Any) -> Array:
        """Return kappa, taking g for the shear itself."""
        kappa = self.potential(*self.field(g, FAINT))
        kappa /= -FAINT
        return kappa

    def beside(self, lens: Any) -> Invert:
        """Return the way from a small change in the reduced shear of a lens to that in -K."""

        def exact_field(g: Any) -> tuple[Array, Array]:
            return lensmass.u_from_shear(g.real, g.imag, self._spacing, self._mask, warn=warn)

        lens = lens.astype(complex)
        own1, own2 = exact_field(lens)

        def change(g: Any) -> Array:
            u1, u2 = exact_field(lens + FAINT * g)
            return self.potential(u1 - own1, u2 - own2) / -FAINT

        return change

    def b_mode(self, u1: Array, u2: Array, potential: Array) -> Array:
        """Return the B-mode.

        As `lensmass.b_mode_from_shear`, from a potential that is known. u is overwritten.
        """
        # The field of a faint shear (K, 0) is (-dK/dx, dK/dy), by the solver's own differences.
        along_x, along_y = self.field(potential, FAINT)
        along_x /= -FAINT
        along_y /= FAINT
        u1 -= along_x
        np.subtract(along_y, u2, out=u2)
        del along_x, along_y
        return self.potential(u2, u1)


def kaiser_squires(shape: Shape, spacing: tuple[float, float], widths: Array) -> Invert:
    """Return the Kaiser-Squires inversion for one grid.

    For binned shear, which is padded with zeros to twice its size. The result is smoothed.
    """
    padded = [fft.next_fast_len(2 * n, real=True) for n in shape]
    per_row = fft.fftfreq(padded[0])[:, None]
    per_column = fft.rfftfreq(padded[1])
    window = np.exp(-2 * np.pi**2 * ((widths[0] * per_row) ** 2 + (widths[1] * per_column) ** 2))
    ky = per_row / spacing[0]
    kx = per_column / spacing[1]
    k_squared = kx**2 + ky**2
    k_squared[0, 0] = np.inf  # the mean is not known
    from_g1 = (kx**2 - ky**2) / k_squared * window
    from_g2 = 2 * kx * ky / k_squared * window

    def invert(g: Any) -> Array:
        modes = fft.rfft2(g.real, padded) * from_g1 + fft.rfft2(g.imag, padded) * from_g2
        kappa: Array = fft.irfft2(modes, padded, overwrite_x=True)
        return kappa[..., : shape[0], : shape[1]].copy()

    return invert


# --- From gridded shear to kappa and its B-mode, by either method.

# The window's sums are good to about 1e-4, so smoothed shear gains nothing from a finer solve.
_SMOOTHED_TOLERANCE = 1e-5
_LARGE_TOLERANCE = 1.5e-4  # which moves no map by a hundredth of its noise
_EXACT_TOLERANCE = 1e-8
_SIGNS_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Convergence:
    """The maps of kappa and its B-mode that an inversion gives.

    They run on across bridged gaps.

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
    field: ShearField
    mask: Mask
    cores: Mask
    solver: str
    model: ShearModel
    notes: tuple[str, ...] = ()

    def masked(self, values: Array) -> Array:
        """Return a copy in double precision, which is NaN outside the mask."""
        return np.where(self.mask, values, np.float64(np.nan))


def _centred(values: Array, mask: Mask) -> Array:
    values -= values.mean(where=mask, dtype=float)
    return values


def by_fourier(field: ShearField, mean_kappa: float | None) -> Convergence:
    """A pixel's weighted sum is over the mean weight nearby, so empty ones lose no signal."""
    gridded = field.gridded
    filling = field.filling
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
        field=field,
        model=LINEAR,
    )


def _solver(gridded: GriddedShear, weights: Array | None) -> FiniteField:
    if not gridded.smoothing:
        tolerance = _EXACT_TOLERANCE
    elif is_large(gridded.mask.shape):
        tolerance = _LARGE_TOLERANCE
    else:
        tolerance = _SMOOTHED_TOLERANCE
    return FiniteField(gridded.mask.shape, gridded.spacing, weights, tolerance, gridded.depth.dtype)


def _step_for_signs(field: ShearField) -> int:
    """Two pixels to a window show a peak's height to within a few per cent."""
    if not is_large(field.gridded.mask.shape):
        return 1
    step = max(1, round(field.gridded.widths.min() / 2))
    sparse = field.filling.mask[::step, ::step]
    return step if min(sparse.shape) >= 16 and sparse.any() else 1


def _with_g2_flipped(g: Any, solver: FiniteField, field: ShearField, step: int) -> Array:
    gridded = field.gridded
    filling = field.filling
    shown = np.s_[::step, ::step]
    if step > 1:
        weights = None if filling.weights is None else filling.weights[shown]
        solver = FiniteField(
            g[shown].shape, gridded.spacing, weights, _SIGNS_TOLERANCE, gridded.depth.dtype
        )
    return _centred(solver.weak(g[shown].conj()), filling.mask[shown])


def _to_even_depth(g: Any, gridded: GriddedShear, weak_kappa: Array, spread: float) -> None:
    """Change gamma / (1 - f kappa), in place, from the f of each place to that of the field.

    The change is small, so the map of the weak limit is good enough for its kappa.
    """
    samples = gridded.samples
    if samples.strength is None:
        return
    relative = samples.strength / np.average(samples.strength, weights=samples.weight)
    excess = samples.mean_under_window(relative - 1, gridded.mask.shape, gridded.widths)
    over_remainder = np.expm1(np.clip(np.nan_to_num(spread * weak_kappa), -1, 1))
    g *= np.clip(1 - excess * over_remainder, 0.5, 1.5)


def _kappa_from(potential: Array, mask: Mask, mean: float | None, field: ShearField) -> Array:
    """Turn K = ln(1 - f kappa) into kappa, in place, and fix the mass sheet over the mask."""
    is_cut = not field.gridded.smoothing
    if not is_cut:  # the solver has centred each region of a cut field
        _centred(potential, mask)
    kappa: Array = np.expm1(potential, out=potential)
    kappa /= -field.model.spread
    if mean is None:
        return kappa
    if not is_cut:
        return field.model.move_sheet(kappa, kappa.mean(where=mask, dtype=float), mean)
    regions, count = ndimage.label(mask)  # each has a sheet of its own
    means = ndimage.mean(np.nan_to_num(kappa), regions, np.arange(1, count + 1))
    return field.model.move_sheet(kappa, means[regions - 1], mean)


@dataclass(frozen=True)
class _Domain:
    """The pixels that are solved for, once any ``cores`` of strong lenses are cut out."""

    mask: Mask
    cores: Mask
    solver: FiniteField
    notes: tuple[str, ...] = ()


def _without_cores(whole: _Domain, g: Any, field: ShearField) -> _Domain:
    """The shear in a core is set to zero, in place."""
    cores, notes = find_cores(field.gridded, g, whole.mask)
    if not cores.any():
        return whole
    given = field.filling.weights
    weights = 1.0 * ~cores if given is None else given * ~cores
    solved, of_specks = without_specks(weights > 0)
    notes += of_specks
    mask = whole.mask & solved
    if not mask.any():
        raise UsageError(f"Every pixel is masked. {' '.join(notes)} Smooth more, or add --linear.")
    g[cores] = 0
    return _Domain(mask, cores, _solver(field.gridded, weights * solved), tuple(notes))


def by_finite_field(field: ShearField, mean_kappa: float | None) -> Convergence:
    gridded = field.gridded
    filling = field.filling
    model = field.model
    if mean_kappa is not None and model.remainder(mean_kappa) <= 0:
        raise UsageError(f"mean_kappa must be below {1 / model.spread:.3g}, not {mean_kappa!r}.")
    g = field.shear()
    no_cores = np.zeros(filling.mask.shape, bool)
    domain = _Domain(filling.mask, no_cores, _solver(gridded, filling.weights))
    e_mode = _centred(domain.solver.weak(g), domain.mask)
    step = _step_for_signs(field)
    g2_flipped = _with_g2_flipped(g, domain.solver, field, step)

    # f g is the reduced shear of f kappa. Shear itself is made so faint that it needs no reducing.
    scale = FAINT if model.is_linear else model.spread
    g *= scale
    if not model.is_linear:
        _to_even_depth(g, gridded, e_mode + (mean_kappa or 0), model.spread)
        domain = _without_cores(domain, g, field)

    u = domain.solver.field(g, has_warned=bool(domain.cores.any()))
    del g  # on a large grid, memory counts
    potential = -scale * e_mode if model.is_linear else domain.solver.potential(*u)
    b_mode = _centred(domain.solver.b_mode(*u, potential), domain.mask)
    b_mode /= scale
    del u
    if model.is_linear:
        kappa = e_mode + (mean_kappa or 0)
    else:
        kappa = _kappa_from(potential, domain.mask, mean_kappa, field)

    weak = WeakMaps(e_mode[::step, ::step], g2_flipped, np.nan_to_num(b_mode[::step, ::step]), step)
    return Convergence(
        kappa=kappa,
        b_mode=b_mode,
        e_mode=e_mode,
        weak=weak,
        mask=domain.mask,
        cores=domain.cores & filling.mask,
        solver=domain.solver.method,
        field=field,
        model=model,
        notes=domain.notes,
    )
