"""A mass map as a FITS file, and as a list of peaks."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from lensbench._maps.fits import card_text, image_units, write_units
from lensbench._maps.mapping.reconstruction import MassMap
from lensbench._output.files import require_free
from lensbench._output.tables import Table, number


def axis_names(wcs: Any) -> tuple[str, str]:
    if not wcs.has_celestial:
        return "x", "y"
    first, second = (kind.split("-")[0] for kind in wcs.wcs.ctype)
    return first, second.replace("DEC", "Dec")


def write_map(result: MassMap, path: str | Path, *, overwrite: bool = False) -> None:
    """Write kappa as the primary image, with the extensions BMODE, SNR, MASK, PEAKS and SIGMA."""
    require_free([Path(path)], overwrite)
    maps = {"KAPPA": result.kappa, "BMODE": result.b_mode, "SNR": result.snr}
    images: dict[str, Any] = {name: each for name, each in maps.items() if each is not None}
    units = image_units(images | {"MASK": result.mask.astype("u1")}, result.wcs, result.settings)
    for note in (*result.notes, *(f"Warning: {each}" for each in result.warnings)):
        units[0].header.add_history(card_text(note))
    names = [*axis_names(result.wcs), "kappa", "snr"]
    names += [] if result.surface_density is None else ["mass", "mass_err", "sheet", "covered"]
    rows = [
        (p.x, p.y, p.kappa, p.snr, *(astuple(p.aperture) if p.aperture else ()))
        for p in result.peaks
    ]
    units.append(
        fits.BinTableHDU(np.array(rows, [(name.upper(), float) for name in names]), name="PEAKS")
    )
    if result.surface_density is not None:
        for name in ("MASS", "MASS_ERR", "SHEET"):
            units[-1].columns[name].unit = "solMass"
        units.append(
            fits.ImageHDU(result.surface_density, result.wcs.to_header(relax=True), "SIGMA")
        )
        units[-1].header["BUNIT"] = "solMass / Mpc2"
    write_units(Path(path), units)


def peak_table(result: MassMap) -> Table:
    spec, rows = ".5f" if result.wcs.has_celestial else ".6g", []
    for rank, p in enumerate(result.peaks, 1):
        rows.append(
            [str(rank), f"{p.x:{spec}}", f"{p.y:{spec}}", f"{p.kappa:.3f}", number(p.snr, ".1f")]
        )
        if a := p.aperture:
            rows[-1] += [
                f"{a.mass:.3e}",
                number(a.error, ".2e"),
                f"{a.sheet:+.2e}",
                f"{a.covered:.0%}",
            ]
    masses = ["mass (Msun)", "error", "for mean kappa +0.01", "with data"]
    names = [
        "",
        *axis_names(result.wcs),
        "kappa",
        "S/N",
        *(masses if result.surface_density is not None else ()),
    ]
    return Table("Peaks", names, rows)
