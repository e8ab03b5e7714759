"""Read images with their WCS: a catalogue's mask, or a pair of shear maps."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lensbench._maps.fits import open_fits, pixels_at, sky_at
from lensbench._maps.warning_log import warn, warning_log
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask

from .opening import first_bytes, is_fits, require_side, require_whole_fits
from .records import Footprint, ShearMaps

# One image.

# The extensions that hold a distortion's lookup tables, by the card that names the distortion.
_LOOKUP_TABLES = {"CPDIS": "WCSDVARR", "D2IMDIS": "D2IMARR"}
_OF_FURTHER_AXES = re.compile(r"WCSAXES|(NAXIS|C[A-Z]{4})[3-9]|(PC|CD)([3-9]_\d|\d_[3-9])")


def _require_image(shape: tuple[int, ...], path: Path) -> None:
    sides = [side for side in shape if side != 1]
    if len(sides) != 2 or min(sides) < 4:
        raise UsageError(f"{path} has shape {shape}. Give one 2-D image, at least 4 x 4, a file.")
    require_side(max(sides), f"Bin {path} first.")


def _drop_lost_distortions(header: Any, hdus: Any) -> bool:
    """A header that was copied from another image may name tables that stayed behind."""
    lost = [
        (card, axis)
        for card, extension in _LOOKUP_TABLES.items()
        for axis in (1, 2)
        if str(header.get(f"{card}{axis}")).lower() == "lookup" and extension not in hdus
    ]
    for card, axis in lost:
        del header[f"{card}{axis}"]
        parameters = "DP" if card == "CPDIS" else "D2IM"
        del header[f"{parameters}{axis}.*"]
    return bool(lost)


def _wcs_of(hdu: Any, hdus: Any, path: Path) -> Any:
    """Return the WCS of the image's two long axes, or None if the header gives no scale."""
    from astropy.wcs import WCS

    if any(str(hdu.header.get(f"CTYPE{axis}")).endswith("-TAB") for axis in (1, 2)):
        raise UsageError(
            f"{path} lists its coordinates in a table (-TAB). Resample it onto a projection."
        )
    header = hdu.header.copy()
    if any(key.startswith((*_LOOKUP_TABLES, "A_ORDER")) for key in header):
        # astropy follows a distortion only in a header of two axes.
        header["NAXIS"] = 2
        for key in filter(_OF_FURTHER_AXES.fullmatch, set(header)):
            del header[key]
    try:
        wcs = WCS(header, hdus)
    except (ValueError, MemoryError) as error:  # astropy raises the last for a bad distortion
        reason = str(error).strip().rpartition("\n")[2]  # the rest names a line of wcslib
        raise UsageError(
            f"The WCS of {path} is not valid ({reason}). Correct those cards, or remove them."
        ) from None
    if wcs.has_celestial:
        return wcs.celestial
    if not any(key.startswith(("CDELT", "CD1_", "CRVAL")) for key in hdu.header):
        return None
    return wcs.sub([axis for axis, side in enumerate(hdu.shape[::-1], 1) if side > 1])


def _fits_image(path: Path) -> tuple[Any, Any]:
    with open_fits(path) as hdus:
        hdu = next((hdu for hdu in hdus if hdu.is_image and hdu.shape), None)
        if hdu is None:
            require_whole_fits(path)
            raise UsageError(f"{path} has no image. Give a catalogue alone, or two images.")
        _require_image(hdu.shape, path)
        hdu.verify("silentfix+ignore")
        has_lost_distortion = _drop_lost_distortions(hdu.header, hdus)
        image = np.array(hdu.data), _wcs_of(hdu, hdus, path)
    if has_lost_distortion:
        warn(
            f"{path} lacks the lookup tables of its distortion, so positions are taken without "
            "it. Copy those extensions too, if it matters."
        )
    return image


def _npy_image(path: Path) -> Any:
    if not first_bytes(path).startswith(b"\x93NUMPY"):
        raise UsageError(f"{path} is neither FITS nor .npy. Give a catalogue alone, or two images.")
    try:
        data = np.load(path, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise UsageError(f"Cannot read {path} ({error}). Save it with numpy.save.") from None
    _require_image(data.shape, path)
    return data


def _read_image(path: Path) -> tuple[Array, Any]:
    """Return the values, and their WCS or None."""
    data, wcs = _fits_image(path) if is_fits(path) else (_npy_image(path), None)
    if data.dtype.kind not in "biuf":
        raise UsageError(f"{path} holds {data.dtype}. Give each real component its own file.")
    return np.array(data.squeeze(), float), wcs


def _as_mask(flags: Array, path: Path) -> Mask:
    flags = np.nan_to_num(flags)
    if not np.isin(flags, (0, 1)).all():
        raise UsageError(f"{path} must hold only 1 (data) and 0. Apply your threshold first.")
    inside: Mask = flags == 1
    return inside


def read_footprint(path: Path, flat: bool) -> Footprint:
    flags, wcs = _read_image(path)
    if wcs is None or wcs.has_celestial == flat:
        kind = "linear" if flat else "celestial"
        raise UsageError(
            f"--mask is for a catalogue only as a FITS image with a {kind} WCS, which {path} "
            "lacks. Add one that places it."
        )
    return Footprint(_as_mask(flags, path), wcs)


# A pair of shear maps.

_WILD_SHEAR = 90.0  # a sentinel such as -99; a model's shear can be well above 1


def _same_place(wcs: Any, other: Any, shape: tuple[int, ...]) -> bool:
    if wcs.has_celestial != other.has_celestial:
        return True  # which cannot be told
    corners = np.array([[0, shape[1], 0], [0, shape[0], shape[0]]])
    if wcs.has_celestial:
        moved = pixels_at(wcs, *sky_at(other, *corners), source=other)
    else:
        moved = wcs.world_to_pixel(*other.pixel_to_world(*corners))
    return bool(np.allclose(moved, corners, atol=0.1))


def _filler(g1: Array, g2: Array) -> Mask:
    """Return the mask of the pixels that hold a fill value.

    Both components are 0, or one impossible number, in more than a lens's centre or two.
    """
    same: Mask = (g1 == g2) & ((g1 == 0) | (abs(g1) >= 1))
    values, counts = np.unique(g1[same], return_counts=True)
    return same & np.isin(g1, values[counts >= 3])


def read_shear_maps(
    g1: str | Path,
    g2: str | Path,
    mask: str | Path | None = None,
    weights: str | Path | None = None,
) -> ShearMaps:
    """Read a pair of shear maps, from FITS images or .npy arrays.

    Parameters
    ----------
    g1, g2
        The two components, along the arrays' own axes.
    mask
        An image that is 1 where there is data, and 0 elsewhere.
    weights
        An image of inverse variances.

    Returns
    -------
    ShearMaps

    Raises
    ------
    ValueError
        If a file is not one image, or the images are not on one grid.

    Examples
    --------
    >>> np.save("g1.npy", np.full((16, 16), 0.01))
    >>> np.save("g2.npy", np.full((16, 16), 0.02))
    >>> lensbench.read_shear_maps("g1.npy", "g2.npy").mask.shape
    (16, 16)
    """
    with warning_log(read_shear_maps) as warnings:
        maps = _read_maps(g1, g2, mask, weights)
    return replace(maps, warnings=tuple(warnings))


def _read_maps(
    g1: str | Path, g2: str | Path, mask: str | Path | None, weights: str | Path | None
) -> ShearMaps:
    first, wcs = _read_image(Path(g1))

    def on_the_same_grid(path: str | Path) -> Array:
        values, other = _read_image(Path(path))
        if values.shape != first.shape:
            raise UsageError(
                f"{g1} has shape {first.shape} and {path} has {values.shape}. Put them on one grid."
            )
        if wcs is not None and other is not None and not _same_place(wcs, other, first.shape):
            raise UsageError(f"{g1} and {path} cover different sky. Put them on one grid.")
        return values

    second = on_the_same_grid(g2)
    notes = [f"Took g1 from {Path(g1).name} and g2 from {Path(g2).name}."]
    usable = np.ones(first.shape, bool)

    def leave_out(pixels: Mask, note: str) -> None:
        if count := np.count_nonzero(usable & pixels):
            notes.append(note.format(count))
            usable[pixels] = False

    if mask is not None:
        leave_out(~_as_mask(on_the_same_grid(mask), Path(mask)), "The mask leaves out {} pixel(s).")
    inverse_variances = None
    if weights is not None:
        inverse_variances = on_the_same_grid(weights)
        leave_out(np.nan_to_num(inverse_variances) == 0, "Masked {} pixel(s) with no weight.")
    is_number = (abs(first) < _WILD_SHEAR) & (abs(second) < _WILD_SHEAR)
    leave_out(~is_number, "Masked {} pixel(s) with NaN or a sentinel such as -99.")
    leave_out(
        _filler(first, second),
        "Took {} pixel(s) as no data, since both maps are exactly 0 or one filler there.",
    )
    return ShearMaps(first, second, usable, wcs, Path(g1).name, tuple(notes), inverse_variances)
