"""The steps from data to a mass map, in their order."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from lensbench._maps.readers.records import Catalogue, ShearMaps
from lensbench._output.progress import Progress, silent
from lensbench._types import Array, Mask, Shape

from .convergence import by_finite_field, by_fourier, filled_in
from .data_checks import looks_flat
from .gap_filling import fill_gaps
from .gridded import Gridded
from .gridding import grid_catalogue, hints_of
from .map_grids import grid_maps
from .mass import Geometry, default_aperture, make_geometry, with_apertures
from .noise import Noise
from .peaks import Peak, find_peaks
from .signs import FLIPS, check_signs

_METHODS = ("finite-field", "kaiser-squires")
_ROUGH = 16, 0.03  # the fewest draws and the effort, to judge the signs when no S/N is asked for


@dataclass(frozen=True)
class MassMap:
    """Maps as ``[y, x]``, NaN outside ``mask``, on the astropy ``wcs``.

    ``snr`` is None if there is no noise map. ``settings`` are header cards, each a value and a
    comment. ``notes`` say what was read, dropped and masked, and ``warnings`` what is in doubt.
    ``surface_density`` is in solar masses per Mpc^2, if the redshifts were given.
    """

    kappa: Array
    b_mode: Array
    snr: Array | None
    mask: Mask
    wcs: Any
    peaks: tuple[Peak, ...]
    settings: dict[str, tuple[Any, str]]
    notes: tuple[str, ...]
    surface_density: Array | None = None
    warnings: tuple[str, ...] = ()


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """Keep the text of each warning, which is still given to the caller."""
    texts: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield texts
    finally:
        texts += [str(each.message) for each in caught if each.category is UserWarning]
        for each in caught:
            warnings.warn(each.message, stacklevel=4)


def _positive(name: str, value: Any, angular: bool = False) -> Any:
    """A plain float, or None. With ``angular``, an astropy angle becomes arcminutes."""
    if angular and hasattr(value, "unit") and value.isscalar and value.unit.is_equivalent("deg"):
        value = value.to_value("arcmin")
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a plain positive number, not {value!r}.")
    return None if value is None else float(value)


def _require_options(method: str, flip: str | None, rotations: int, mean_kappa: Any) -> None:
    if method not in _METHODS:
        raise ValueError(f"--method is {method!r}. Choose {' or '.join(_METHODS)}.")
    if flip not in FLIPS:
        raise ValueError(f"--flip is {flip!r}. Choose g1, g2 or both.")
    if not isinstance(rotations, Integral) or rotations < 0 or rotations == 1:
        raise ValueError(f"--rotations is {rotations}. Give 0 for no noise map, or at least 2.")
    if mean_kappa is not None and not (isinstance(mean_kappa, Real) and math.isfinite(mean_kappa)):
        raise ValueError(f"mean_kappa must be a finite number, not {mean_kappa!r}.")


def _geometry(
    data: Catalogue | ShearMaps, z_lens: Any, z_source: Any, cosmology: Any, angular: bool
) -> Geometry | None:
    column = data.redshift if isinstance(data, Catalogue) else None
    if z_lens is None and z_source is None:
        return None
    if z_lens is None or (z_source is None and column is None):
        raise ValueError("A mass needs both --z-lens and --z-source. Give the other too.")
    if not angular:
        raise ValueError(
            "A mass needs angles, and the positions have no angular unit. Give them one."
        )
    if isinstance(data, Catalogue) and column is not None and z_source is None:
        return make_geometry(z_lens, column, data.weight, cosmology)
    return make_geometry(z_lens, np.array([z_source]), np.ones(1), cosmology)


def _grid_note(gridded: Gridded, unit: str) -> str:
    smoothed, (ny, nx) = (
        f"{gridded.smoothing:.4g}" if gridded.smoothing else "none",
        gridded.mask.shape,
    )
    return f"Grid {ny} x {nx}; pixel {gridded.pixel:.4g}, smoothing {smoothed} ({unit})."


def reconstruct(
    data: Catalogue | ShearMaps,
    *,
    smoothing: float | None = None,
    pixel: float | None = None,
    size: Shape | None = None,
    flip: str | None = None,
    mean_kappa: float | None = None,
    linear: bool = False,
    min_galaxies: float = 3.0,
    rotations: int = 50,
    seed: int = 0,
    method: str = "finite-field",
    z_lens: float | None = None,
    z_source: float | None = None,
    cosmology: Any = "Planck18",
    aperture: float | None = None,
    progress: Progress = silent,
) -> MassMap:
    """Make a mass map. The options are those of ``lensbench reconstruct``.

    ``smoothing``, ``pixel`` and ``aperture`` are in arcminutes or, for data with no angular unit,
    in its own. Without ``z_source``, the catalogue's own redshifts are used. ``cosmology`` may be
    one of astropy's. Doubts about the data are raised as warnings.
    """
    _require_options(method, flip, rotations, mean_kappa)
    angular = data.angular or (isinstance(data, Catalogue) and not data.flat)
    lengths = {"smoothing": smoothing, "pixel": pixel, "aperture": aperture}
    smoothing, pixel, aperture = (_positive(*each, angular) for each in lengths.items())
    z_lens, z_source = _positive("z_lens", z_lens), _positive("z_source", z_source)
    geometry = _geometry(data, z_lens, z_source, cosmology, angular)
    if aperture and geometry is None:
        raise ValueError("--aperture is for masses. Give --z-lens and --z-source too.")
    fourier, signs, in_doubt = method == "kaiser-squires", FLIPS[flip], False
    spread = 0.0 if linear or fourier else geometry.spread if geometry else 1.0

    with noted_warnings() as doubts:
        if isinstance(data, Catalogue):
            shapes, fewest = (
                signs[0] * data.e1 + 1j * signs[1] * data.e2,
                _positive("min_galaxies", min_galaxies),
            )
            gridded, in_doubt = grid_catalogue(data, shapes, smoothing, pixel, size, fewest)
            mean_kappa = hints_of(data).get("LBMEANK") if mean_kappa is None else mean_kappa
        elif pixel or size:
            raise ValueError("Shear maps keep their own grid. Leave out --pixel and --size.")
        else:
            gridded = grid_maps(data, signs, smoothing)
        if spread * (mean_kappa or 0) >= 1:
            raise ValueError(f"mean_kappa must be below {1 / spread:.3g}, not {mean_kappa!r}.")
        if not gridded.mask.any() or not (filling := fill_gaps(gridded)).mask.any():
            raise ValueError(f"Every pixel is masked. {' '.join(gridded.notes)} Smooth more.")
        found = (
            by_fourier(gridded, filling, mean_kappa)
            if fourier
            else by_finite_field(gridded, filling, mean_kappa, spread)
        )

        # Without smoothing, nothing says that the pixels' noise is independent.
        noise = Noise(gridded, filling, fourier, seed) if gridded.smoothing else None
        draws = noise.draws_for(rotations) if noise and rotations else 0
        rms = (
            noise.map(draws or noise.draws_for(*_ROUGH), progress if draws else silent)
            if noise
            else None
        )
        if not in_doubt:
            windows = filling.mask.sum() / max(gridded.widths.prod(), 1)
            check_signs(
                found.weak,
                rms,
                filling.mask,
                windows,
                flip,
                isinstance(data, Catalogue) and looks_flat(data),
            )

    mask, snr = found.mask, found.weak.e_mode / rms if rms is not None and draws else None
    kappa, b_mode = (np.where(mask, each, np.nan) for each in (found.kappa, found.b_mode))
    unit = gridded.unit or "units of x and y"
    solver = "dct" if filling.weights is None and not found.cores.any() else "multigrid"
    settings: dict[str, tuple[Any, str]] = {
        "SOURCE": (data.name, "input file"),
        "METHOD": (method, "binned, padded and smoothed")
        if fourier
        else (solver, "Neumann solver, fourth order"),
        "LINEAR": (not spread, "input taken as shear, not reduced shear"),
        "SMOOTH": (gridded.smoothing or 0.0, f"Gaussian sigma [{unit}]"),
        "PIXEL": (gridded.pixel, f"pixel size [{unit}]"),
        "ASPECT": (gridded.aspect, "a pixel's height over its width"),
        "FLIP": (flip or "none", "components whose sign was changed"),
        "MEANKAPP": ("none" if mean_kappa is None else mean_kappa, "none: ln(1-kappa) has mean 0"),
        "NROTATE": (rotations if draws else 0, "fewest draws asked for the SNR map"),
        "NDRAWS": (draws, "draws of the noise behind the SNR map"),
        "SEED": (seed, "of the draws"),
    }
    if isinstance(data, Catalogue):
        settings["NGAL"] = (len(gridded.samples.x), "usable galaxies")
        settings["MINGAL"] = (min_galaxies, "fewest under a pixel's window")
    result = MassMap(
        kappa, b_mode, None if snr is None else np.where(mask, snr, np.nan), mask, gridded.wcs,
        find_peaks(kappa, snr, found.cores, gridded), settings,
        (*data.notes, _grid_note(gridded, unit), *gridded.notes, *filling.notes, *found.notes),
        warnings=tuple(doubts),
    )  # fmt: skip
    if geometry is None:
        return result
    radius = aperture or default_aperture(geometry, gridded)
    peaks = with_apertures(
        result.peaks,
        filled_in(found.kappa),
        mask,
        gridded,
        geometry,
        radius,
        spread,
        noise if draws else None,
    )
    settings |= {
        "ZLENS": (z_lens, "redshift of the lens"),
        "ZSOURCE": (z_source or "column", "redshift of the sources"),
        "COSMO": (geometry.cosmology, "cosmology"),
        "SIGCRIT": (geometry.critical, "for the mean source [solMass / Mpc2]"),
        "ZSPREAD": (geometry.spread, "<Z^2> / <Z>^2 of the sources"),
        "APERTURE": (radius, "radius for the peaks' masses [arcmin]"),
    }
    within = (
        f"Masses are within {radius:g} arcmin, or {radius * geometry.scale:.3g} Mpc, of each peak."
    )
    notes = *result.notes, *geometry.notes, within
    return replace(result, peaks=peaks, notes=notes, surface_density=kappa * geometry.critical)
