"""The field of observation for the paper's problem: a named outline, or a user's mask file."""

import base64
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lensbench._output.errors import UsageError
from lensbench._output.quantities import LARGEST_N
from lensbench._types import Mask, Shape

from .problems import FIELDS, field_mask
from .records import PackedMask

_LEAST_PAIRS = 40  # of neighbours with data: an error from fewer says little
_FITS_ENDINGS = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fz")


@dataclass(frozen=True, eq=False)
class Field:
    """The outline of the observed area of sky: a named mask or a user's ``own``, at any size."""

    name: str = "square"
    own: Mask | None = None

    @property
    def is_masked(self) -> bool:
        return self.name != "square" if self.own is None else not self.own.all()

    def same_as(self, other: "Field") -> bool:
        """Two masks are the same if their pixels are, whatever their files are called."""
        if self.own is None or other.own is None:
            return self.own is other.own and self.name == other.name
        return np.array_equal(self.own, other.own)

    def shape(self, n: int) -> Shape:
        """The grid with n pixels along the field's longer side."""
        if self.own is None:
            return n, n
        ny, nx = (max(4, round(n * side / max(self.own.shape))) for side in self.own.shape)
        return ny, nx

    def mask(self, shape: Shape) -> Mask | None:
        if self.own is None:
            return field_mask(self.name, shape)
        if not self.is_masked:  # it gives only a shape
            return None
        # Each pixel takes the value at its centre.
        rows, columns = (
            ((np.arange(new) + 0.5) * old / new).astype(int)
            for new, old in zip(shape, self.own.shape, strict=True)
        )
        resampled: Mask = self.own[np.ix_(rows, columns)]
        if not resampled.any():  # the data lie between the centres, so take the pixels they are in
            y, x = np.nonzero(self.own)
            resampled[y * shape[0] // self.own.shape[0], x * shape[1] // self.own.shape[1]] = True
        return resampled

    def is_resolved(self, n: int) -> bool:
        """Say whether the mask has enough pixels on this grid.

        On a coarse grid, a sparse mask leaves too little to solve.
        """
        if self.own is None or not self.is_masked or n >= 2 * max(self.own.shape):
            return True
        mask = np.asarray(self.mask(self.shape(n)))
        pairs = (mask[1:] & mask[:-1]).sum() + (mask[:, 1:] & mask[:, :-1]).sum()
        return bool(pairs >= _LEAST_PAIRS)


def packed(field: Field) -> PackedMask | None:
    """Return a user's mask in the form that is saved. A named field needs none."""
    if field.own is None:
        return None
    ny, nx = field.own.shape
    compressed = zlib.compress(np.packbits(field.own).tobytes())
    return PackedMask(field.name, (ny, nx), base64.b64encode(compressed).decode())


def unpacked(mask: PackedMask) -> Field:
    pixels = mask.shape[0] * mask.shape[1]
    try:
        octets = zlib.decompressobj().decompress(base64.b64decode(mask.bits), pixels // 8 + 1)
        bits = np.unpackbits(np.frombuffer(octets, np.uint8))[:pixels]
        return Field(mask.name, bits.reshape(mask.shape).astype(bool))
    except (ValueError, zlib.error):
        raise UsageError("The run's mask is damaged. Restore it, or sweep again.") from None


def _require_grid(shape: tuple[int, ...]) -> None:
    sides = [side for side in shape if side != 1]
    if len(sides) != 2 or min(sides) < 4 or max(sides) > LARGEST_N:
        raise UsageError(f"its shape is {shape}, not two sides of 4 to {LARGEST_N} pixels")


def _fits_image(path: Path) -> Any:
    from astropy.io import fits

    with fits.open(path) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and hdu.shape]
        if not images:
            raise UsageError("it has no image")
        # A map of `reconstruct` has its mask in an HDU of that name.
        image = next((hdu for hdu in images if hdu.name == "MASK"), images[0])
        _require_grid(image.shape)
        return np.array(image.data)


def _stored_array(path: Path) -> Any:
    name = path.name.lower()
    if name.endswith(_FITS_ENDINGS):
        return _fits_image(path)
    if name.endswith(".npy"):
        return np.load(path, mmap_mode="r")
    if not name.endswith(".npz"):
        raise UsageError("it is not a FITS, .npy or .npz file")
    with np.load(path) as arrays:
        if "mask" in arrays:
            return arrays["mask"]
        if len(arrays) > 1:
            raise UsageError(f"it has several arrays ({', '.join(arrays)}), and none named mask")
        return arrays[arrays.files[0]]


def _own_field(name: str, values: Any) -> Field:
    """Data are wherever the value is finite and not zero, so a map of weights serves too."""
    _require_grid(values.shape)
    if values.dtype.kind not in "biuf":
        raise UsageError(f"it holds {values.dtype}, not numbers")
    inside = np.squeeze(np.isfinite(values) & (values != 0))
    if not inside.any():
        raise UsageError("no pixel in it is true")
    return Field(name, np.array(inside))


def field_of(mask: str | Path | ArrayLike | None) -> Field:
    """Return the field that a name, a file or an array stands for."""
    if mask is None:
        return Field()
    names = {name.lower(): name for name in FIELDS}
    if isinstance(mask, str) and mask.lower() in names:
        return Field(names[mask.lower()])
    if isinstance(mask, str | Path) and not Path(mask).is_file():
        raise UsageError(
            f"Unknown field {str(mask)!r}: it is neither a file nor one of {', '.join(FIELDS)}."
        )
    try:
        if isinstance(mask, str | Path):
            return _own_field(str(mask), _stored_array(Path(mask)))
        return _own_field("your mask", np.asarray(mask))
    except (ValueError, TypeError, OSError, EOFError, IndexError, zipfile.BadZipFile) as error:
        raise UsageError(
            f"Cannot use the mask: {str(error).rstrip('.')}. Give one image that is true, or not "
            "zero, where there is data."
        ) from None
