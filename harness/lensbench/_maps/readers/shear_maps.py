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
    moved = wcs.world_to_pixel(*([world] if wcs.has_celestial else world))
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
    """Read FITS images or .npy arrays.

    The mask is 1 where there is data, and 0 elsewhere. The weights are inverse variances.
    """
    paths = {
        role: Path(each)
        for role, each in {1: g1, 2: g2, "mask": mask, "weights": weights}.items()
        if each is not None
    }
    images = {role: read_image(path) for role, path in paths.items()}
    (first, wcs), (second, _) = images[1], images[2]
    for role, (data, other) in images.items():
        if data.shape != first.shape:
            raise ValueError(
                f"{paths[1]} has shape {first.shape} and {paths[role]} has {data.shape}. "
                "Put them on one grid."
            )
        if wcs is not None and other is not None and not _same_place(wcs, other, first.shape):
            raise ValueError(
                f"{paths[1]} and {paths[role]} cover different sky. Put them on one grid."
            )
    notes, usable = (
        [f"Took g1 from {paths[1].name} and g2 from {paths[2].name}."],
        np.ones(first.shape, bool),
    )
    inverse_variances = None if weights is None else images["weights"][0]
    reasons = {
        "The mask leaves out {} pixel(s).": mask is not None
        and ~as_mask(images["mask"][0], paths["mask"]),
        "Masked {} pixel(s) with no weight.": inverse_variances is not None
        and np.nan_to_num(inverse_variances) == 0,
        "Masked {} pixel(s) with NaN or a sentinel such as -99.": ~(
            (abs(first) < _WILD) & (abs(second) < _WILD)
        ),
        "Took {} pixel(s) as no data, since both maps are exactly 0 or one filler there.": _filler(
            first, second
        ),
    }
    for note, pixels in reasons.items():
        if count := np.count_nonzero(usable & pixels):
            notes.append(note.format(count))
            usable &= np.logical_not(pixels)
    return ShearMaps(first, second, usable, wcs, paths[1].name, tuple(notes), inverse_variances)
