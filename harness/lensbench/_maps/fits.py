"""Open anyone's FITS files, and write our own."""

import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from astropy.io import fits

from lensbench._output.files import atomic

# 1: the first, for mass maps, simulations and ensembles.
FORMAT = 1
Cards = Mapping[str, tuple[Any, str]]


@contextmanager
def open_fits(path: Path) -> Iterator[Any]:
    """Cards that break the standard are let pass, as in many published files. Lost data is not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", message=".*truncated")
        try:
            with fits.open(path) as units:
                yield units
        except (
            OSError,
            EOFError,
            TypeError,
            KeyError,
            Warning,
            zlib.error,
            fits.VerifyError,
        ) as error:
            raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from None


def card_text(text: str) -> str:
    """A header holds printable ASCII only, so the rest is escaped."""
    return text.encode("unicode_escape").decode("ascii").replace("&", r"\x26")


def add_cards(header: Any, cards: Cards) -> None:
    header["CREATOR"] = f"lensbench {version('lensbench')}"
    header["LBFORMAT"] = FORMAT, "version of this file's layout"
    for name, (value, comment) in cards.items():
        if not isinstance(value, str):
            header[name] = value, comment
        elif len(card_text(value)) < 20:
            header[name] = card_text(value), comment
        else:  # the card has no room for a comment
            header[name] = card_text(value)


def write_units(path: Path, units: Sequence[Any]) -> None:
    with atomic(path) as draft:
        fits.HDUList(list(units)).writeto(draft)


def image_units(maps: Mapping[str, Any], wcs: Any, cards: Cards) -> list[Any]:
    """The first map is the primary, and has the cards. Each has the WCS."""
    (name, first), *others = maps.items()
    header = wcs.to_header(relax=True)
    units = [fits.PrimaryHDU(first, header)]
    units[0].header["EXTNAME"] = name
    add_cards(units[0].header, cards)
    return units + [fits.ImageHDU(data, header, name) for name, data in others]
