"""Read a pair of shear maps."""

from pathlib import Path
from typing import Any

import numpy as np

from lensbench._types import Array, Mask

from .images import as_mask, read_image
from .records import ShearMaps

_WILD = 90.0  # a sentinel such as -99; a model's shear can be well above 1


def _same_place(wcs: Any, other: Any, shape: tuple[int, ...]) -> bool:
    if wcs.has_celestial != other.has_celestial:
        return True  # which cannot be told
    corners = np.array([[0, shape[1], 0], [0, shape[0], shape[0]]])
    world = other.pixel_to_world(*corners)
    if wcs.has_celestial:  # then both coordinates are in one object
        world = [world]
    moved = wcs.world_to_pixel(*world)
    return bool(np.allclose(moved, corners, atol=0.1))


def _filler(g1: Array, g2: Array) -> Mask:
    """Both components are 0, or one impossible number, in more than a lens's centre or two."""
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
    first, wcs = read_image(Path(g1))

    def on_the_same_grid(path: str | Path) -> Array:
        values, other = read_image(Path(path))
        if values.shape != first.shape:
            raise ValueError(
                f"{g1} has shape {first.shape} and {path} has {values.shape}. Put them on one grid."
            )
        if wcs is not None and other is not None and not _same_place(wcs, other, first.shape):
            raise ValueError(f"{g1} and {path} cover different sky. Put them on one grid.")
        return values

    second = on_the_same_grid(g2)
    notes = [f"Took g1 from {Path(g1).name} and g2 from {Path(g2).name}."]
    usable = np.ones(first.shape, bool)

    def leave_out(pixels: Mask, note: str) -> None:
        if count := np.count_nonzero(usable & pixels):
            notes.append(note.format(count))
            usable[pixels] = False

    if mask is not None:
        leave_out(~as_mask(on_the_same_grid(mask), Path(mask)), "The mask leaves out {} pixel(s).")
    inverse_variances = None
    if weights is not None:
        inverse_variances = on_the_same_grid(weights)
        leave_out(np.nan_to_num(inverse_variances) == 0, "Masked {} pixel(s) with no weight.")
    is_number = (abs(first) < _WILD) & (abs(second) < _WILD)
    leave_out(~is_number, "Masked {} pixel(s) with NaN or a sentinel such as -99.")
    leave_out(
        _filler(first, second),
        "Took {} pixel(s) as no data, since both maps are exactly 0 or one filler there.",
    )
    return ShearMaps(first, second, usable, wcs, Path(g1).name, tuple(notes), inverse_variances)
