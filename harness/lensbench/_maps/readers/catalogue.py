"""Read a galaxy catalogue."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .bad_rows import usable_rows
from .calibration import Terms, read_calibration
from .columns import choose, describe, find, numbers
from .formats import read_columns
from .images import read_footprint
from .positions import RA_UNITS, frame_of, on_plane, on_sky, warn_if_hours
from .records import Catalogue, SkyFrame


def read_catalogue(
    path: str | Path,
    columns: Sequence[str | int] | None = None,
    *,
    ra_unit: str | None = None,
    flat: bool = False,
    distortion: bool = False,
    response: Terms = None,
    m_bias: Terms = None,
    c_bias: Terms = None,
    redshift: str | None = None,
    mask: str | Path | None = None,
) -> Catalogue:
    """Read a table: FITS, VOTable, Parquet, HDF5, npy, npz, ECSV, CSV or whitespace text.

    Parameters
    ----------
    columns
        Names, or numbers from 1, of RA, Dec, g1, g2 and any weight. By default they are found.
    ra_unit
        "deg", "hour" or "rad" (which holds for Dec too). By default the file's own, or degrees.
    flat
        Take the positions as x and y on a plane, as columns with those names always are.
    distortion
        The shapes are (a^2 - b^2) / (a^2 + b^2), not (a - b) / (a + b).
    response, m_bias, c_bias
        R, m and c in g = (e / R - c) / (1 + m): a number or a column's name, or one a component.
    redshift
        The column of the galaxies' redshifts.
    mask
        A FITS image with a WCS, which is 1 where there is data and 0 elsewhere.
    """
    path = Path(path)
    if ra_unit is not None and (ra_unit := ra_unit.lower().removesuffix("s")) not in RA_UNITS:
        raise ValueError(f"--ra-unit is {ra_unit!r}. Choose deg, hour or rad.")
    columns = columns.split(",") if isinstance(columns, str) else columns
    table, hints = read_columns(path, all(str(each).strip().isdecimal() for each in columns or "-"))
    chosen, flat = choose(table, columns, flat)
    if flat and ra_unit:
        raise ValueError("--ra-unit does not apply to flat x and y. Leave it out.")
    roles = [*(("x", "y") if flat else ("RA", "Dec")), "g1", "g2", "weight"][: len(chosen)]
    if redshift is not None:
        roles, chosen = [*roles, "redshift"], [*chosen, find(table, redshift)]
    labels = [describe(table, index) for index in chosen]
    for index, label in zip(chosen, labels, strict=True):
        if table[index].values.ndim != 1:
            raise ValueError(f"{label} has several values in a row. Choose with --columns.")
        if not len(table[index].values):
            raise ValueError(f"{path} has no rows. Give a catalogue with galaxies in it.")
    read = [numbers(table[i], labels[k], angle=k < 2 and not flat) for k, i in enumerate(chosen)]
    values = [each for each, _ in read]
    redshifts = None if redshift is None else values.pop()
    if equal := len(values) == 4:
        values.append(np.ones(len(values[0])))
    given = {"--response": response, "--m-bias": m_bias, "--c-bias": c_bias}
    calibration = read_calibration(table, table[chosen[2]].name, distortion, given)
    with np.errstate(all="ignore"):  # a file may hold any number
        kept, dropped = usable_rows(values + calibration.columns, path, labels)
        x, y, e1, e2, weight = values if kept.all() else (each[kept] for each in values)
        (e1, e2), calibrated = calibration.apply(np.array([e1, e2]), weight, kept)

        places, angular, in_doubt, frame = [table[i] for i in chosen[:2]], False, False, SkyFrame()
        if flat:
            x, y, angular = on_plane(places, x, y)
        else:
            x, y, stated = on_sky(places, labels, x, y, ra_unit, read[0][1])
            roles[0] += " in hours" if stated == 15 else ""
            in_doubt = ra_unit is None and stated in (None, 1) and warn_if_hours(x, y)
            frame = frame_of(places[0], hints)
    taken = "; ".join(f"{role} from {label}" for role, label in zip(roles, labels, strict=True))
    notes = [f"Took {taken}{'; equal weights' * equal}.", *dropped, *calibrated]
    if frame != SkyFrame():
        notes.append(
            f"The map keeps the frame: {frame.system or 'galactic'} {frame.equinox or ''}".strip()
            + "."
        )
    return Catalogue(
        x, y, e1, e2, weight, flat, angular, path.name, tuple(notes), hints, frame,
        None if redshifts is None else redshifts[kept],
        None if mask is None else read_footprint(Path(mask), flat),
        in_doubt,
    )  # fmt: skip
