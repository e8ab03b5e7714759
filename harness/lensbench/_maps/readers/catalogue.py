"""Read a galaxy catalogue."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lensbench._maps.warning_log import warn, warning_log
from lensbench._output.errors import UsageError

from .calibration import (
    Response,
    Terms,
    copy_label_column,
    read_calibration,
    response_of_columns,
    response_of_rows,
    warn_of_calibration,
)
from .columns import Choice, Column, choose, describe, find, read_numbers
from .formats import read_table
from .images import read_footprint
from .known_names import SHEARED, Kind
from .positions import checked_ra_unit, on_plane, on_sky
from .records import Catalogue
from .rows import RowTest, parse_selection, selected_rows, usable_rows, warn_of_flags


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
    select: str | Sequence[str] | None = None,
    hdu: str | int | Sequence[str | int] | None = None,
) -> Catalogue:
    """Read a table: FITS, VOTable, Parquet, HDF5, npy, npz, or text in any usual layout.

    It warns of calibration columns and flags that were not used, and of other likely mistakes.

    Parameters
    ----------
    path
        The file. Its content decides its format, and it may be compressed.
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
    select
        Comparisons that a row must pass, such as "flags == 0 and 0.4 < z < 1.2".
    hdu
        The names or numbers of the tables to read and join, in a file that has several.

    Returns
    -------
    Catalogue

    Raises
    ------
    ValueError
        If the file cannot be read, or it is ambiguous which columns or tables are meant.

    Examples
    --------
    >>> catalogue = lensbench.read_catalogue("cluster/catalogue.fits", select="weight > 0")
    >>> len(catalogue.x)
    7000
    """
    given = {Kind.RESPONSE: response, Kind.M_BIAS: m_bias, Kind.C_BIAS: c_bias}
    with warning_log(read_catalogue) as warnings:
        catalogue = _read(
            Path(path), columns, ra_unit, flat, distortion, given, redshift, mask, select, hdu
        )
    vars(catalogue)["warnings"] = tuple(warnings)  # `replace` would check each row again
    return catalogue


def _read(
    path: Path,
    columns: Sequence[str | int] | None,
    ra_unit: str | None,
    flat: bool,
    distortion: bool,
    given: dict[Kind, Terms],
    redshift: str | None,
    mask: str | Path | None,
    select: str | Sequence[str] | None,
    hdu: str | int | Sequence[str | int] | None,
) -> Catalogue:
    ra_unit = checked_ra_unit(ra_unit)
    comparisons = parse_selection(select)
    if isinstance(columns, str):
        columns = columns.split(",")
    by_number = columns is not None and all(str(column).strip().isdecimal() for column in columns)
    as_text = [
        comparison.column
        for comparison in comparisons
        if comparison.is_of_text or comparison.is_of_long_integer
    ]
    table = read_table(path, by_number, hdu, as_text)
    choice = choose(table.columns, columns, flat)
    if choice.flat and ra_unit:
        raise UsageError("--ra-unit does not apply to flat x and y. Leave it out.")
    if choice.flat and table.joined > 1 and hdu is None:
        warn(
            "Several tables were joined, and x and y may start again in each. If so, choose one "
            "with --hdu."
        )
    taken = list(choice.indices)
    if redshift is not None:
        taken.append(find(table.columns, redshift))
    _require_plain(table.columns, taken, path)

    chosen = _chosen_rows(table.columns, choice, comparisons)
    labels = [describe(table.columns, index) for index in taken]
    read = [
        read_numbers(chosen.columns[index], labels[number], is_angle=number < 2 and not choice.flat)
        for number, index in enumerate(taken)
    ]
    values = [numbers.values for numbers in read[: len(choice.indices)]]
    if not choice.has_weight:
        values.append(np.ones(len(values[0])))
    calibration = read_calibration(chosen.columns, distortion, given)

    with np.errstate(all="ignore"):  # a file may hold any number
        kept, dropped = usable_rows(values + calibration.columns, path, labels)
        sheared = chosen.response or response_of_columns(chosen.columns, choice, kept)
        shape_name = table.columns[taken[2]].name
        warn_of_calibration(chosen.columns, shape_name, distortion, calibration.terms, sheared)
        compared = [find(table.columns, comparison.column) for comparison in comparisons]
        warn_of_flags(chosen.columns, taken + compared, kept)

        if not kept.all():  # only then, since each copy of a large catalogue takes much memory
            values = [column[kept] for column in values]
        x, y, e1, e2, weight = values
        shear = calibration.apply(e1, e2, weight, kept)
        places = [table.columns[index] for index in taken[:2]]
        if choice.flat:
            positions = on_plane(places, x, y)
        else:
            positions = on_sky(places, labels, x, y, ra_unit, read[0].is_sexagesimal, table.cards)

    notes = [_what_was_taken(positions.names, labels, choice)]
    if table.joined > 1:
        notes.append(f"Joined {table.joined} tables.")
    return Catalogue(
        x=positions.x,
        y=positions.y,
        e1=shear.g1,
        e2=shear.g2,
        weight=weight,
        flat=choice.flat,
        angular=positions.angular,
        name=path.name,
        notes=(*notes, *chosen.notes, *dropped, *shear.notes, *positions.notes),
        hints=table.cards,
        frame=positions.frame,
        redshift=None if redshift is None else read[-1].values[kept],
        footprint=None if mask is None else read_footprint(Path(mask), choice.flat),
        in_doubt=positions.in_doubt,
        response=shear.response,
    )


def _require_plain(columns: Sequence[Column], indices: Sequence[int], path: Path) -> None:
    for index in indices:
        if columns[index].values.ndim != 1:
            label = describe(columns, index)
            raise UsageError(f"{label} has several values in a row. Choose with --columns.")
        if not len(columns[index].values):
            raise UsageError(f"{path} has no rows. Give a catalogue with galaxies in it.")


@dataclass(frozen=True)
class _SelectedRows:
    """The columns, cut to the chosen rows. ``response`` is that of any sheared rows."""

    columns: Sequence[Column]
    notes: Sequence[str] = ()
    response: Response | None = None


def _chosen_rows(
    columns: Sequence[Column], choice: Choice, comparisons: Sequence[RowTest]
) -> _SelectedRows:
    label_index = copy_label_column(columns)
    if not comparisons and label_index is None:
        return _SelectedRows(columns)
    rows = selected_rows(columns, comparisons)
    notes = [f"Selected {np.count_nonzero(rows)} of {len(rows)} rows."] if comparisons else []
    response = None
    if label_index is not None:
        labels = np.strings.lower(columns[label_index].words())
        cuts = [
            comparison
            for comparison in comparisons
            if find(columns, comparison.column) != label_index
        ]
        with np.errstate(all="ignore"):
            response = response_of_rows(columns, choice, labels, selected_rows(columns, cuts))
        is_copy = rows & np.isin(labels, SHEARED)
        if is_copy.any() and np.any(rows & ~is_copy):
            rows &= ~is_copy
            name = columns[label_index].name
            notes.append(f"Left out {np.count_nonzero(is_copy)} sheared copies, by {name}.")
    return _SelectedRows(
        [replace(column, values=column.values[rows]) for column in columns], notes, response
    )


def _what_was_taken(positions: Sequence[str], labels: Sequence[str], choice: Choice) -> str:
    roles = [*positions, "g1", "g2", "weight", "redshift"]
    if not choice.has_weight:
        roles.remove("weight")
    parts = [f"{role} from {label}" for role, label in zip(roles, labels, strict=False)]
    if not choice.has_weight:
        parts.append("equal weights")
    return f"Took {'; '.join(parts)}."
