"""The header cards that say how a map was made."""

from typing import TYPE_CHECKING, Any

from .geometry import Geometry
from .gridded import Gridded
from .options import Options

if TYPE_CHECKING:
    from .masses import Masses

Cards = dict[str, tuple[Any, str]]
"""By name: a value and a comment."""


def unit_name(gridded: Gridded) -> str:
    return gridded.unit or "units of x and y"


def map_cards(name: str, options: Options, gridded: Gridded, solver: str, draws: int) -> Cards:
    method = (solver, "Neumann solver, fourth order")
    if options.by_fourier:
        method = (options.method, "binned, padded and smoothed")
    cards: Cards = {
        "SOURCE": (name, "input file"),
        "METHOD": method,
        "LINEAR": (options.linear or options.by_fourier, "input taken as shear, not reduced shear"),
        "SMOOTH": (gridded.smoothing or 0.0, f"Gaussian sigma [{unit_name(gridded)}]"),
        "PIXEL": (gridded.pixel, f"pixel size [{unit_name(gridded)}]"),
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
    return cards


def catalogue_cards(options: Options, gridded: Gridded) -> Cards:
    return {
        "NGAL": (len(gridded.samples), "usable galaxies"),
        "MINGAL": (options.min_galaxies, "fewest under a pixel's window"),
    }


def mass_cards(options: Options, geometry: Geometry, masses: "Masses") -> Cards:
    cards: Cards = {
        "ZLENS": (options.z_lens, "redshift of the lens"),
        "ZSOURCE": (options.z_source or "column", "redshift of the sources"),
        "ZKAPPA": (geometry.z_kappa, "kappa is for a source at this redshift"),
        "COSMO": (geometry.cosmology, "cosmology"),
        "SIGCRIT": (geometry.critical, "for the mean source [solMass / Mpc2]"),
        "ZSPREAD": (geometry.sources.mean_square, "<Z^2> / <Z>^2 of the sources"),
        "APERTURE": (masses.radius, "radius for the peaks' masses [arcmin]"),
        "ARCMIN": (geometry.scale, "one arcmin at the lens [Mpc]"),
        "NHALOS": (masses.halo_count, "NFW halos that were fitted together"),
    }
    if masses.fitted_mean is not None:
        cards["MEANKAPP"] = (masses.fitted_mean, "that of the fitted halos")
        cards["SHEETFIX"] = ("NFW fit", "how the mass sheet was fixed")
    return cards
