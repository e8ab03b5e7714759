"""A mass map as a FITS file, and as a list of peaks."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from lensbench._maps.fits import card_text, image_units, lookup_tables, wcs_header, write_units
from lensbench._maps.mapping.records import MassMap, Peak
from lensbench._output.files import require_free
from lensbench._output.tables import MISSING, Table, number

from .picture_plan import axis_names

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


def _peaks_unit(result: MassMap) -> Any:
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


def reasons_for_no_mass(result: MassMap) -> list[str]:
    ranks: dict[str, list[str]] = {}
    for rank, peak in enumerate(result.peaks, 1):
        if peak.no_mass is not None:
            ranks.setdefault(peak.no_mass, []).append(str(rank))
    return [f"No mass for peak {', '.join(each)}: {reason}." for reason, each in ranks.items()]


def write_map(result: MassMap, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a mass map as one FITS file.

    kappa is the primary image. The extensions are BMODE, SNR, MASK, PEAKS and SIGMA.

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
    units = image_units(images, result.wcs, result.settings)
    doubts = [f"Warning: {each}" for each in result.warnings]
    for note in (*result.notes, *reasons_for_no_mass(result), *doubts):
        units[0].header.add_history(card_text(note))
    units.append(_peaks_unit(result))
    if result.surface_density is not None:
        sigma = fits.ImageHDU(result.surface_density, wcs_header(result.wcs), "SIGMA")
        sigma.header["BUNIT"] = "solMass / Mpc2"
        units.append(sigma)
    write_units(Path(path), units + lookup_tables(result.wcs))


def _mass_cells(peak: Peak) -> list[str]:
    aperture = peak.aperture
    if aperture is None:
        return []
    covered = f"{aperture.covered:.0%}"
    if peak.no_mass is not None:
        return [MISSING, MISSING, MISSING, covered]
    return [
        f"{aperture.mass:.3e}",
        number(aperture.error, ".2e"),
        f"{aperture.sheet:+.2e}",
        covered,
    ]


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
            mass = [f"{halo.m200:.3e}", number(halo.m200_error, ".2e")]
            rows.append([str(rank), *mass, f"{halo.c200:.2f}", number(halo.c200_error, ".2f")])
    return Table("Fitted NFW halos", ["", "M200c (Msun)", "error", "c200", "error"], rows)
