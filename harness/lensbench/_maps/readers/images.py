"""Read one image, with its WCS."""

from pathlib import Path
from typing import Any

import numpy as np

from lensbench._maps.fits import open_fits
from lensbench._types import Array, Mask

from .opening import first_bytes, is_fits, require_side, require_whole_fits
from .records import Footprint


def _require_image(shape: tuple[int, ...], path: Path) -> None:
    sides = [side for side in shape if side != 1]
    if len(sides) != 2 or min(sides) < 4:
        raise ValueError(f"{path} has shape {shape}. Give one 2-D image, at least 4 x 4, a file.")
    require_side(max(sides), f"Bin {path} first.")


def _wcs_of(unit: Any) -> Any:
    """Of the image's two long axes, or None if the header gives no scale."""
    from astropy.wcs import WCS

    wcs = WCS(unit.header)
    if wcs.has_celestial:
        return wcs.celestial
    if not any(key.startswith(("CDELT", "CD1_", "CRVAL")) for key in unit.header):
        return None
    return wcs.sub([axis for axis, side in enumerate(unit.shape[::-1], 1) if side > 1])


def _read_fits(path: Path) -> tuple[Any, Any]:
    with open_fits(path) as units:
        unit = next((each for each in units if each.is_image and each.shape), None)
        if unit is None:
            require_whole_fits(path)
            raise ValueError(f"{path} has no image. Give a catalogue alone, or two images.")
        _require_image(unit.shape, path)
        unit.verify("silentfix+ignore")
        return np.array(unit.data), _wcs_of(unit)


def _read_npy(path: Path) -> Any:
    if not first_bytes(path).startswith(b"\x93NUMPY"):
        raise ValueError(f"{path} is neither FITS nor .npy. Give a catalogue alone, or two images.")
    try:
        data = np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"Cannot read {path} ({error}). Save it with numpy.save.") from None
    _require_image(data.shape, path)
    return data


def read_image(path: Path) -> tuple[Array, Any]:
    """Return the values, and their WCS or None."""
    if is_fits(path):
        data, wcs = _read_fits(path)
    else:
        data = _read_npy(path)
        wcs = None
    if data.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {data.dtype}. Give each real component its own file.")
    return np.array(data.squeeze(), float), wcs


def as_mask(flags: Array, path: Path) -> Mask:
    flags = np.nan_to_num(flags)
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{path} must hold only 1 (data) and 0. Apply your threshold first.")
    inside: Mask = flags == 1
    return inside


def read_footprint(path: Path, flat: bool) -> Footprint:
    flags, wcs = read_image(path)
    if wcs is None or wcs.has_celestial == flat:
        kind = "celestial"
        if flat:
            kind = "linear"
        raise ValueError(
            f"--mask is for a catalogue only as a FITS image with a {kind} WCS, which {path} "
            "lacks. Add one that places it."
        )
    return Footprint(as_mask(flags, path), wcs)
