"""The field that advice is for: a named mask, or a user's own, on a grid of any size."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lensbench._benchmark.cases.problems import FIELDS, field_mask
from lensbench._output.quantities import LARGEST_N
from lensbench._types import Mask, Shape

_FITS_ENDINGS = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fz")


@dataclass(frozen=True, eq=False)
class Field:
    """``name`` is one of `FIELDS`, unless there is an ``own`` mask."""

    name: str = "square"
    own: Mask | None = None

    @property
    def is_masked(self) -> bool:
        return self.name != "square"

    def shape(self, n: int) -> Shape:
        """The grid with n pixels along the field's longer side."""
        if self.own is None:
            return n, n
        ny, nx = (max(4, round(n * side / max(self.own.shape))) for side in self.own.shape)
        return ny, nx

    def mask(self, shape: Shape) -> Mask | None:
        if self.own is None:
            return field_mask(self.name, shape)
        # Each pixel takes the value at its centre.
        rows, columns = (
            ((np.arange(new) + 0.5) * old / new).astype(int)
            for new, old in zip(shape, self.own.shape, strict=True)
        )
        resampled: Mask = self.own[np.ix_(rows, columns)]
        return resampled


def _require_grid(shape: tuple[int, ...]) -> None:
    sides = [side for side in shape if side != 1]
    if len(sides) != 2 or min(sides) < 4 or max(sides) > LARGEST_N:
        raise ValueError(f"its shape is {shape}, not two sides of 4 to {LARGEST_N} pixels")


def _fits_image(path: Path) -> Any:
    from astropy.io import fits

    with fits.open(path) as units:
        images = [unit for unit in units if unit.is_image and unit.shape]
        if not images:
            raise ValueError("it has no image")
        # A map of `reconstruct` has its mask in a unit of that name.
        image = next((unit for unit in images if unit.name == "MASK"), images[0])
        _require_grid(image.shape)
        return np.array(image.data)


def _stored_array(path: Path) -> Any:
    name = path.name.lower()
    if name.endswith(_FITS_ENDINGS):
        return _fits_image(path)
    if name.endswith(".npy"):
        return np.load(path, mmap_mode="r")
    if not name.endswith(".npz"):
        raise ValueError("it is not a FITS, .npy or .npz file")
    with np.load(path) as arrays:
        if "mask" in arrays:
            return arrays["mask"]
        if len(arrays) > 1:
            raise ValueError(f"it has several arrays ({', '.join(arrays)}), and none named mask")
        return arrays[arrays.files[0]]


def _own_field(values: Any) -> Field:
    """Data are wherever the value is finite and not zero, so a map of weights serves too."""
    _require_grid(values.shape)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it holds {values.dtype}, not numbers")
    inside = np.squeeze(np.isfinite(values) & (values != 0))
    if not inside.any():
        raise ValueError("no pixel in it is true")
    if inside.all():  # it masks nothing, but it still has a shape
        return Field("square", inside)
    return Field("your mask", inside)


def field_of(mask: str | Path | ArrayLike | None) -> Field:
    if mask is None:
        return Field()
    names = {name.lower(): name for name in FIELDS}
    if isinstance(mask, str) and mask.lower() in names:
        return Field(names[mask.lower()])
    if isinstance(mask, str | Path) and not Path(mask).is_file():
        raise ValueError(
            f"--mask is {str(mask)!r}, which is neither a file nor one of {', '.join(FIELDS)}."
        )
    try:
        if isinstance(mask, str | Path):
            return _own_field(_stored_array(Path(mask)))
        return _own_field(np.asarray(mask))
    except (ValueError, TypeError, OSError, EOFError, IndexError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"Cannot use --mask: {str(error).rstrip('.')}. Give one image that is true, or not "
            "zero, where there is data."
        ) from None
