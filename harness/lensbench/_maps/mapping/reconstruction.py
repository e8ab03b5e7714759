"""The steps from data to a mass map, in their order."""

from dataclasses import replace
from functools import partial
from typing import Any

from lensbench._maps.readers.records import Catalogue, ShearMaps
from lensbench._maps.threads import meanwhile
from lensbench._maps.warning_log import warning_log
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress, silent
from lensbench._types import Shape

from .catalogue_grid import grid_catalogue
from .data_checks import check_signs
from .gaps import ShearField, fill_gaps
from .grid import GriddedShear, grid_maps, is_large
from .inversion import Convergence, by_finite_field, by_fourier
from .masses import with_masses
from .noise import NoiseMap, noise_from_b_mode, noise_map
from .options import FLIPS, MapOptions, grid_shape, is_quantity_in, positions, positive
from .peaks import as_peak, find_peaks
from .profiles import shear_profile
from .records import Cards, MassMap
from .sky import Geometry, Sources, for_each_galaxy, for_one_plane

_PROFILE_WINDOWS = 15  # how far the shear profile reaches, in widths of the window
# Messages are written with flags. These ones are the reader's arguments.
_OF_THE_READER = {
    "--flat": "read_catalogue's flat=True",
    "--columns": "read_catalogue's columns",
    "--select": "read_catalogue's select",
    "--mask": "read_catalogue's mask",
    "--response": "read_catalogue's response",
    "--ra-unit": "read_catalogue's ra_unit",
}


def reconstruct(
    data: Catalogue | ShearMaps,
    *,
    smoothing: float | None = None,
    pixel: float | None = None,
    size: int | Shape | None = None,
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
    aperture: Any = None,
    centre: Any = None,
    progress: Progress = silent,
) -> MassMap:
    """Make a mass map from a catalogue or from shear maps, and with redshifts measure masses.

    Lengths are in arcminutes or, for data with no angular unit, in its own. They may be astropy
    angles. Warnings about the data are raised, and kept in the result with the reader's.

    Parameters
    ----------
    data
        From `read_catalogue` or `read_shear_maps`, or built from your own arrays.
    smoothing
        The sigma of the Gaussian window. By default a catalogue has about 100 galaxies under it,
        and shear maps are not smoothed.
    pixel, size
        The grid for a catalogue, as a pixel's side, or as (rows, columns) or one number for both.
    flip
        "g1", "g2" or "both", to change the sign of those components.
    mean_kappa
        The mean of kappa over the map, which fixes the mass sheet. By default a fit of NFW halos
        fixes it if the redshifts are given, and otherwise ln(1 - kappa) has zero mean.
    linear
        Take the input as shear, and not as reduced shear.
    min_galaxies
        Pixels with fewer under their window are masked.
    rotations, seed
        The fewest random draws behind the noise map, or 0 for none, and their seed.
    method
        "finite-field", or "kaiser-squires" as a cross-check.
    z_lens, z_source
        The redshifts. Without ``z_source``, the catalogue's own are used.
    cosmology
        One of astropy's, its name, or "H0,Omega_m" for a flat one.
    aperture
        The radius for masses: an angle, or an astropy length such as ``0.5 * units.Mpc``.
    centre
        The position of a halo as (RA, Dec) in degrees or as (x, y), or a list of positions.
    progress
        Called with the share of the work that is done, and a few words.

    Returns
    -------
    MassMap

    Raises
    ------
    ValueError
        If an option is out of range, or the data cannot make a map.

    Examples
    --------
    >>> catalogue = lensbench.read_catalogue("cluster/catalogue.fits")
    >>> result = lensbench.reconstruct(catalogue, z_lens=0.3, z_source=1.5)
    >>> 1e14 < result.peaks[0].aperture.mass < 1e16
    True
    """
    angle = "arcmin" if _is_angular(data) else None
    is_length = is_quantity_in("Mpc", aperture)
    of_the_reader = data.warnings
    with warning_log(reconstruct, _OF_THE_READER) as warnings:
        options = MapOptions(
            smoothing=positive("smoothing", smoothing, angle),
            pixel=positive("pixel", pixel, angle),
            size=grid_shape(size),
            flip=flip,
            mean_kappa=mean_kappa,
            linear=linear,
            min_galaxies=positive("min_galaxies", min_galaxies),
            rotations=rotations,
            seed=seed,
            method=method,
            z_lens=positive("z_lens", z_lens),
            z_source=positive("z_source", z_source),
            aperture=None if is_length else positive("aperture", aperture, angle),
            aperture_mpc=positive("aperture", aperture, "Mpc") if is_length else None,
            centres=positions(centre),
        )
        geometry = _geometry(data, options, cosmology)
        gridded = _on_a_grid(data, options, geometry)
        del data  # which frees a large catalogue, unless the caller has kept it
        if mean_kappa is None and geometry is None:  # masses are measured as for real data
            options = replace(options, mean_kappa=gridded.true_mean_kappa)
        result = _mass_map(gridded, options, geometry, progress)
    return replace(result, warnings=(*of_the_reader, *warnings))


def _is_angular(data: Catalogue | ShearMaps) -> bool:
    return data.angular or (isinstance(data, Catalogue) and not data.flat)


def _geometry(data: Catalogue | ShearMaps, options: MapOptions, cosmology: Any) -> Geometry | None:
    if options.z_lens is None and options.z_source is None:
        return None
    has_column = isinstance(data, Catalogue) and data.redshift is not None
    if options.z_lens is None or (options.z_source is None and not has_column):
        raise UsageError("A mass needs both --z-lens and --z-source. Give the other too.")
    if not _is_angular(data):
        raise UsageError(
            "A mass needs angles, and the positions have no angular unit. Give them one."
        )
    if options.z_source is not None:
        return for_one_plane(options.z_lens, options.z_source, cosmology)
    assert isinstance(data, Catalogue)
    return for_each_galaxy(options.z_lens, data, cosmology)


def _on_a_grid(
    data: Catalogue | ShearMaps, options: MapOptions, geometry: Geometry | None
) -> GriddedShear:
    if isinstance(data, Catalogue):
        gridded = grid_catalogue(data, options, Sources() if geometry is None else geometry.sources)
    elif options.pixel or options.size:
        raise UsageError("Shear maps keep their own grid. Leave out --pixel and --size.")
    else:
        gridded = grid_maps(data, FLIPS[options.flip], options.smoothing)
    ny, nx = gridded.mask.shape
    smoothing = f"{gridded.smoothing:.4g}" if gridded.smoothing else "none"
    note = f"Grid {ny} x {nx}; pixel {gridded.pixel:.4g}, smoothing {smoothing} ({gridded.unit})."
    return replace(gridded, name=data.name, notes=(*data.notes, note, *gridded.notes))


def _map_and_noise(
    field: ShearField, options: MapOptions, progress: Progress
) -> tuple[Convergence, NoiseMap]:
    invert = partial(
        by_fourier if options.by_fourier else by_finite_field, field, options.mean_kappa
    )
    if not field.gridded.smoothing:
        found = invert()
        return found, noise_from_b_mode(found.e_mode, found.weak.b_mode, field.filling.mask)
    draw_noise = partial(noise_map, field, options)
    if not is_large(field.gridded.mask.shape):
        return invert(), draw_noise(progress)
    with meanwhile(draw_noise, progress) as wait_for_noise:
        return invert(), wait_for_noise()


def _mass_map(
    gridded: GriddedShear, options: MapOptions, geometry: Geometry | None, progress: Progress
) -> MassMap:
    filling = fill_gaps(gridded)
    field = ShearField(gridded, filling, options.shear_model(geometry))
    found, noise = _map_and_noise(field, options, progress)
    if not gridded.unit_is_uncertain:  # or the wrong positions would be taken for wrong signs
        # Without smoothing, the noise is only a guess from the B-mode.
        rms = noise.rms if gridded.smoothing else None
        windows = gridded.windows_in(filling.mask)
        check_signs(found.weak, rms, filling.mask, windows, options.flip, gridded.looks_flat)

    kappa = found.masked(found.kappa)
    significance = found.e_mode / noise.rms
    grid_peaks = find_peaks(found, significance, noise.is_reported, options.centres)
    listed = [grid_peak for grid_peak in grid_peaks if grid_peak.is_listed]
    result = MassMap(
        kappa=kappa,
        b_mode=found.masked(found.b_mode),
        snr=found.masked(significance) if noise.is_reported else None,
        b_mode_snr=found.masked(found.b_mode / noise.rms) if noise.is_reported else None,
        mask=found.mask,
        wcs=gridded.wcs,
        peaks=tuple(as_peak(grid_peak, kappa, noise.is_reported, gridded) for grid_peak in listed),
        settings=_map_cards(options, gridded, found.solver, noise.draws),
        unit=gridded.unit,
        notes=(*gridded.notes, *filling.notes, *found.notes),
    )
    if geometry is not None:
        return with_masses(result, found, grid_peaks, noise, geometry, options)
    if not listed:
        return result
    reach = _PROFILE_WINDOWS * max(gridded.resolution, 4 * gridded.pixel)
    profile = shear_profile(gridded, listed[0].position(gridded), reach, field.model.spread, [])
    return replace(result, profile=profile)


def _map_cards(options: MapOptions, gridded: GriddedShear, solver: str, draws: int) -> Cards:
    """The header cards that say how a map was made."""
    of_solver = (solver, "Neumann solver, fourth order")
    method = (options.method, "binned, padded and smoothed") if options.by_fourier else of_solver
    cards: Cards = {
        "SOURCE": (gridded.name, "input file"),
        "METHOD": method,
        "LINEAR": (options.linear or options.by_fourier, "input taken as shear, not reduced shear"),
        "SMOOTH": (gridded.smoothing or 0.0, f"Gaussian sigma [{gridded.unit}]"),
        "PIXEL": (gridded.pixel, f"pixel size [{gridded.unit}]"),
        "ASPECT": (gridded.aspect, "a pixel's height over its width"),
        "FLIP": (options.flip or "none", "components whose sign was changed"),
        "MEANKAPP": ("none", "none: ln(1-kappa) has mean 0"),
        "SHEETFIX": ("arbitrary", "how the mass sheet was fixed"),
        "NROTATE": (min(options.rotations, draws), "fewest draws asked for the SNR map"),
        "NDRAWS": (draws, "draws of the noise behind the SNR map"),
        "SEED": (options.seed, "of the draws"),
    }
    if options.mean_kappa is not None:
        cards["MEANKAPP"] = (options.mean_kappa, "the mean kappa that was given")
        cards["SHEETFIX"] = ("given", "how the mass sheet was fixed")
    if gridded.is_catalogue:
        cards["NGAL"] = (len(gridded.samples), "usable galaxies")
        cards["MINGAL"] = (options.min_galaxies, "fewest under a pixel's window")
    return cards
