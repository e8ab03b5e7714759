"""Metacalibration's sheared copies of each galaxy: as more columns, or as more rows.

They are no more galaxies. They give the response: the change in the mean shape for a unit of shear.
"""

from collections.abc import Sequence

import numpy as np

from lensbench._types import Array, Mask

from .columns import Choice, Column
from .known_names import SHEAR_STEP, SHEARED, UNSHEARED, words_of
from .numerals import read_numbers

Response = tuple[float, float]

_WILD = 9.0  # a sentinel, not a shape


def label_column(columns: Sequence[Column]) -> int | None:
    """The column that says which rows are sheared copies, if there is one."""
    for index, column in enumerate(columns):
        if column.is_text and column.values.ndim == 1:
            # An odd step meets every copy, whether they come in blocks or in turns.
            step = 30 * (len(column.values) // 30000) + 1
            seen = set(np.strings.lower(column.words(np.s_[::step])).tolist())
            if seen & set(SHEARED) and len(seen - {*SHEARED, *UNSHEARED}) <= 1:
                return index
    return None


def _weights(columns: Sequence[Column], choice: Choice) -> Array:
    if not choice.has_weight:
        return np.ones(len(columns[0].values))
    return read_numbers(columns[choice.indices[4]], "the weight").values


def _mean(shapes: Array, weights: Array, rows: Mask) -> float:
    rows = rows & (abs(shapes) < _WILD) & (weights > 0) & np.isfinite(weights)
    if not rows.any():
        return np.nan
    return float(np.average(shapes[rows], weights=weights[rows]))


def _both(responses: list[float]) -> Response | None:
    """Some surveys shear the first component alone."""
    known = [each for each in responses if np.isfinite(each)]
    if not known:
        return None
    return known[0], known[-1]


def response_of_rows(
    columns: Sequence[Column], choice: Choice, labels: Array, rows: Mask
) -> Response | None:
    """``rows`` are those selected among all the copies, so the selection's response is included."""
    weights = _weights(columns, choice)
    responses = []
    for component, index in enumerate(choice.indices[2:4], 1):
        shapes = read_numbers(columns[index], columns[index].name).values
        plus = _mean(shapes, weights, rows & (labels == f"{component}p"))
        minus = _mean(shapes, weights, rows & (labels == f"{component}m"))
        responses.append((plus - minus) / (2 * SHEAR_STEP))
    return _both(responses)


def _sheared_copy(columns: Sequence[Column], shape: Column, label: str) -> Array | None:
    wanted = [word for word in words_of(shape.name) if word not in UNSHEARED]
    for column in columns:
        words = words_of(column.name)
        if label in words and [word for word in words if word != label] == wanted:
            return read_numbers(column, column.name).values
    return None


def response_of_columns(columns: Sequence[Column], choice: Choice, rows: Mask) -> Response | None:
    responses = []
    for component, index in enumerate(choice.indices[2:4], 1):
        plus = _sheared_copy(columns, columns[index], f"{component}p")
        minus = _sheared_copy(columns, columns[index], f"{component}m")
        if plus is not None and minus is not None:
            measured = rows & (abs(plus) < _WILD) & (abs(minus) < _WILD)
            change = _mean(plus - minus, _weights(columns, choice), measured)
            responses.append(change / (2 * SHEAR_STEP))
    return _both(responses)
