"""A mass map as a FITS file, and as a list of peaks."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from lensbench._maps.fits import card_text, image_hdus, lookup_tables, wcs_header, write_hdus
from lensbench._maps.mapping.records import MassMap, Peak, ShearProfile
from lensbench._output.files import require_free
from lensbench._output.tables import MISSING, Table, number

from .picture_plan import axis_names, rounded_to_error

_MASS_COLUMNS = ("MASS", "MASS_ERR", "SHEET", "COVERED", "M200", "M200_ERR", "C200", "C200_ERR")
_UNITS = dict.fromkeys(("MASS", "MASS_ERR", "SHEET", "M200", "M200_ERR"), "solMass")


def _peak_row(peak: Peak) -> tuple[float | None, ...]:
    row = (peak.x, peak.y, peak.kappa, peak.snr)
    aperture = peak.aperture
    if aperture is None:
        return row
    masses = (aperture.mass, aperture.error, aperture.sheet, aperture.covered)
    halo = peak.halo
    if halo is None:
        return (*row, *masses, None, None, None, None)
    return (*row, *masses, halo.m200, halo.m200_error, halo.c200, halo.c200_error)


def _peaks_hdu(result: MassMap) -> Any:
    names = [name.upper() for name in (*axis_names(result.wcs), "kappa", "snr")]
    if result.surface_density is not None:
        names += _MASS_COLUMNS
    rows = np.array([_peak_row(peak) for peak in result.peaks], float).reshape(-1, len(names))
    position_units = dict(zip(names[:2], map(str, result.wcs.wcs.cunit), strict=True))
    units = _UNITS | position_units
    columns = [
        fits.Column(name, "D", units.get(name), array=values)
        for name, values in zip(names, rows.T, strict=True)
    ]
    return fits.BinTableHDU.from_columns(columns, name="PEAKS")


def _profile_hdu(profile: ShearProfile, unit: str) -> Any:
    """A column that the map does not have is NaN."""
    series = {
        "RADIUS": profile.radius,
        "G_T": profile.tangential,
        "G_X": profile.cross,
        "G_ERR": profile.error,
        "G_MODEL": profile.model,
    }
    units = {"RADIUS": unit} if unit in ("arcmin", "pixel") else {}
    missing = np.full(len(profile.radius), np.nan)
    columns = [
        fits.Column(name, "D", units.get(name), array=missing if values is None else values)
        for name, values in series.items()
    ]
    table = fits.BinTableHDU.from_columns(columns, name="PROFILE")
    table.header["PEAK"] = (profile.peak + 1, "the row of PEAKS that is at the centre")
    if profile.fitted_range is not None:
        inner, outer = profile.fitted_range
        table.header["FITINNER"] = (inner, "the least radius of the NFW fit [arcmin]")
        table.header["FITOUTER"] = (outer, "the greatest radius of the NFW fit [arcmin]")
    return table


def reasons_for_no_mass(result: MassMap) -> list[str]:
    ranks: dict[str, list[str]] = {}
    for rank, peak in enumerate(result.peaks, 1):
        if peak.no_mass is not None:
            ranks.setdefault(peak.no_mass, []).append(str(rank))
    return [f"No mass for peak {', '.join(rank)}: {reason}." for reason, rank in ranks.items()]


def write_map(result: MassMap, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a mass map as one FITS file.

    kappa is the primary image. The extensions are BMODE, SNR, MASK, PEAKS, SIGMA and PROFILE.

    Parameters
    ----------
    result
        From `reconstruct`.
    path
        The file to write. It is compressed if its name ends in .gz.
    overwrite
        Replace the file if it exists.

    Raises
    ------
    ValueError
        If the file exists, and ``overwrite`` is not set.

    Examples
    --------
    >>> result = lensbench.reconstruct(lensbench.read_catalogue("cluster/catalogue.fits"))
    >>> lensbench.write_map(result, "map.fits")
    """
    require_free([Path(path)], overwrite)
    images: dict[str, Any] = {"KAPPA": result.kappa, "BMODE": result.b_mode}
    if result.snr is not None:
        images["SNR"] = result.snr
    images["MASK"] = result.mask.astype("u1")
    hdus = image_hdus(images, result.wcs, result.settings)
    warnings = [f"Warning: {warning}" for warning in result.warnings]
    for note in (*result.notes, *reasons_for_no_mass(result), *warnings):
        hdus[0].header.add_history(card_text(note))
    hdus.append(_peaks_hdu(result))
    if result.surface_density is not None:
        sigma = fits.ImageHDU(result.surface_density, wcs_header(result.wcs), "SIGMA")
        sigma.header["BUNIT"] = "solMass / Mpc2"
        hdus.append(sigma)
    if result.profile is not None:
        hdus.append(_profile_hdu(result.profile, result.unit))
    write_hdus(Path(path), hdus + lookup_tables(result.wcs))


def _mass_and_error(mass: float, error: float | None) -> list[str]:
    digits, error_digits, power = rounded_to_error(mass, error)
    return [f"{digits}e{power:+}", f"{error_digits}e{power:+}" if error_digits else MISSING]


def _mass_cells(peak: Peak) -> list[str]:
    aperture = peak.aperture
    if aperture is None:
        return []
    covered = f"{aperture.covered:.0%}"
    if peak.no_mass is not None:
        return [MISSING, MISSING, MISSING, covered]
    return [*_mass_and_error(aperture.mass, aperture.error), f"{aperture.sheet:+.1e}", covered]


def peak_table(result: MassMap) -> Table:
    digits = ".5f" if result.wcs.has_celestial else ".6g"
    header = ["", *axis_names(result.wcs), "kappa", "S/N"]
    if result.surface_density is not None:
        header += ["mass (Msun)", "error", "for mean kappa +0.01", "with data"]
    rows = []
    for rank, peak in enumerate(result.peaks, 1):
        place = [format(peak.x, digits), format(peak.y, digits)]
        height = [f"{peak.kappa:.3f}", number(peak.snr, ".1f")]
        rows.append([str(rank), *place, *height, *_mass_cells(peak)])
    return Table("Peaks", header, rows, "\n".join(reasons_for_no_mass(result)))


def halo_table(result: MassMap) -> Table:
    rows = []
    for rank, peak in enumerate(result.peaks, 1):
        if halo := peak.halo:
            mass = _mass_and_error(halo.m200, halo.m200_error)
            spec = ".2f" if (halo.c200_error or 0) < 1 else ".1f"
            rows.append([str(rank), *mass, format(halo.c200, spec), number(halo.c200_error, spec)])
    return Table("Fitted NFW halos", ["", "M200c (Msun)", "error", "c200", "error"], rows)
