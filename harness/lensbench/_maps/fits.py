"""Open anyone's FITS files, follow their sky axes, and write our own."""

import math
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.io.fits import VerifyError

from lensbench._maps.warning_log import libraries_silenced
from lensbench._output.errors import UsageError
from lensbench._output.files import atomic

# 1: the first, for mass maps, simulations and ensembles.
FORMAT = 1
HeaderCards = Mapping[str, tuple[Any, str]]

# What astropy raises, depending on where a file is damaged.
_OF_DAMAGE = OSError, EOFError, KeyError, TypeError, ValueError, Warning, zlib.error, VerifyError


@contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """Cards that break the standard are let pass, as in many published files. Lost data is not."""
    with libraries_silenced():
        warnings.filterwarnings("error", message=".*truncated")
        try:
            with fits.open(path) as hdus:
                yield hdus
        except UsageError:
            raise
        except _OF_DAMAGE as error:
            raise UsageError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


def sky_at(wcs: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """The longitude and latitude of pixels, in degrees, whichever axis comes first."""
    world = wcs.pixel_to_world_values(x, y)
    return world[wcs.wcs.lng], world[wcs.wcs.lat]


def _sky_frame(wcs: Any) -> Any:
    from astropy import coordinates
    from astropy.wcs.utils import wcs_to_celestial_frame

    axis = wcs.wcs.lngtyp
    if axis in ("RA", "GLON"):
        return wcs_to_celestial_frame(wcs)
    # astropy has the next two frames, but does not find them from a WCS.
    if axis == "SLON":
        return coordinates.Supergalactic()
    if axis == "ELON":
        year = 2000 if math.isnan(wcs.wcs.equinox) else wcs.wcs.equinox
        return coordinates.BarycentricMeanEcliptic(equinox=f"J{year}")
    raise UsageError(
        f"The sky axis {axis} cannot be matched with another. Give every file the same axes."
    )


def pixels_at(wcs: Any, longitude: Any, latitude: Any, source: Any) -> Any:
    """The pixels of ``wcs`` at positions that are in the frame of another WCS, ``source``."""
    from astropy.coordinates import SkyCoord

    # Equatorial and ecliptic axes of one name may still differ in their equinox.
    if wcs.wcs.lngtyp != source.wcs.lngtyp or wcs.wcs.lngtyp in ("RA", "ELON"):
        given = SkyCoord(longitude, latitude, unit="deg", frame=_sky_frame(source))
        moved = given.transform_to(_sky_frame(wcs), merge_attributes=False).spherical
        longitude, latitude = moved.lon.deg, moved.lat.deg
    world = (longitude, latitude) if wcs.wcs.lng == 0 else (latitude, longitude)
    return wcs.world_to_pixel_values(*world)


def card_text(text: str) -> str:
    """A header holds printable ASCII only, so the rest is escaped."""
    return text.encode("unicode_escape").decode("ascii").replace("&", r"\x26")


def add_cards(header: Any, cards: HeaderCards) -> None:
    header["CREATOR"] = f"lensbench {version('lensbench')}"
    header["LBFORMAT"] = FORMAT, "version of this file's layout"
    for name, (value, comment) in cards.items():
        written = card_text(value) if isinstance(value, str) else value
        is_long = isinstance(written, str) and len(written) >= 20  # too long for a comment too
        header[name] = written if is_long else (written, comment)


def write_hdus(path: Path, hdus: Sequence[Any]) -> None:
    for hdu in hdus:
        if "CONTINUE  " in hdu.header.tostring():
            hdu.header["LONGSTRN"] = "OGIP 1.0", "long strings go on in further cards"
    with atomic(path) as draft:
        fits.HDUList(list(hdus)).writeto(draft)


def wcs_header(wcs: Any) -> Any:
    """Return a WCS as a FITS header.

    It refers to the `lookup_tables` of any distortion, which must go in the same file.
    """
    return wcs.to_fits(relax=True)[0].header.copy(strip=True)


def lookup_tables(wcs: Any) -> list[Any]:
    return list(wcs.to_fits(relax=True))[1:]


def image_hdus(maps: Mapping[str, Any], wcs: Any, cards: HeaderCards) -> list[Any]:
    """The first map is the primary, and has the cards. Each has the WCS."""
    (name, first), *others = maps.items()
    header = wcs_header(wcs)
    hdus = [fits.PrimaryHDU(first, header)]
    hdus[0].header["EXTNAME"] = name
    add_cards(hdus[0].header, cards)
    return hdus + [fits.ImageHDU(data, header, name) for name, data in others]
