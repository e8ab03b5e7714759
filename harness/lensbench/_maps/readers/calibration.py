"""From shapes as a survey ships them to reduced shear: g = (e / R - c) / (1 + m).

R and m are weighted means over the catalogue, since one galaxy's own are too noisy to divide by.
"""

import math
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._maps.warning_log import warn
from lensbench._output.errors import UsageError
from lensbench._types import Array, Mask

from .columns import Choice, Column, describe, find, read_numbers
from .known_names import (
    SHEAR_STEP,
    SHEARED,
    UNSHEARED,
    WILD_SHAPE,
    Kind,
    is_a,
    is_sheared,
    words_of,
)

# The calibration that was asked for.

Terms = float | str | Sequence[float | str] | None
"""A number or a column's name, for both components or for each."""

_FLAGS = {Kind.RESPONSE: "--response", Kind.M_BIAS: "--m-bias", Kind.C_BIAS: "--c-bias"}


@dataclass(frozen=True)
class CalibratedShear:
    """The reduced shear of the galaxies, once their shapes are calibrated.

    ``response`` is each galaxy's R (1 + m) over the mean, or None if they are all alike.
    """

    g1: Array
    g2: Array
    response: Array | None = None
    notes: tuple[str, ...] = ()


def _mean(values: Array, weight: Array) -> Any:
    """Return the weighted mean of each component, as a column."""
    return np.average(values, axis=-1, weights=weight / weight.max(), keepdims=True)


def _listed(values: Array) -> str:
    return ", ".join(f"{value:.4g}" for value in values.ravel())


@dataclass(frozen=True)
class Calibration:
    """The response and the biases that turn a catalogue's shapes into reduced shear.

    Each term has a number or a column for each of the two components.
    """

    distortion: bool
    terms: dict[Kind, list[Any]]
    scatter: Array | None

    @property
    def columns(self) -> list[Array]:
        found = [
            component for pair in self.terms.values() for component in pair if np.ndim(component)
        ]
        if self.scatter is not None:
            found.append(self.scatter)
        return found

    def _term(self, kind: Kind, default: float, kept: Mask) -> Array:
        pair = self.terms.get(kind, [default] * 2)
        return np.array([np.broadcast_to(component, kept.shape)[kept] for component in pair], float)

    def _of_distortions(self, e: Array, kept: Mask, notes: list[str]) -> tuple[Array, Any]:
        """Return the shapes, and their response to shear beyond any that was given."""
        if Kind.RESPONSE in self.terms:
            return e, 2.0
        if self.scatter is not None:
            return e, 2 * (1 - self.scatter[kept] ** 2)
        squared = (e**2).sum(axis=0)
        if np.mean(squared > 1.001) < 0.001:
            notes.append("Turned each distortion into an ellipticity.")
            return e / (1 + np.sqrt(np.maximum(1 - squared, 0))), 1.0
        # Noise has taken some past 1, where the exact relation has no value.
        notes.append("Noise makes this responsivity too low. Give --response if known.")
        return e, 2 - np.minimum(squared, 1)

    def apply(self, e1: Array, e2: Array, weight: Array, kept: Mask) -> CalibratedShear:
        """The shapes and the weights are those of the ``kept`` rows."""
        if not (self.distortion or self.terms):
            return CalibratedShear(e1, e2)
        notes: list[str] = []
        e = np.array([e1, e2])
        responses = self._term(Kind.RESPONSE, 1, kept)
        if self.distortion:
            e, responsivity = self._of_distortions(e, kept, notes)
            responses *= responsivity
        gains = 1 + self._term(Kind.M_BIAS, 0, kept)
        offsets = self._term(Kind.C_BIAS, 0, kept)

        response = _mean(responses, weight)
        gain = _mean(gains, weight)
        if not (np.all(response > 0.05) and np.all(abs(gain - 1) < 0.9)):
            raise UsageError(
                f"The mean response is {response.min():.3g} and the mean m is "
                f"{gain.max() - 1:.3g}. Check --response, which is near 1, and --m-bias, near 0."
            )
        if self.terms or np.any(response != 1):
            notes.append(
                f"Calibrated with the means R = ({_listed(response)}), m = ({_listed(gain - 1)}) "
                f"and c = ({_listed(_mean(offsets, weight))})."
            )
        g1, g2 = (e / response - offsets) / gain
        relative = (responses / response * gains / gain).mean(axis=0)
        return CalibratedShear(g1, g2, relative if np.ptp(relative) else None, tuple(notes))


def _number_or_column(columns: Sequence[Column], flag: str, item: float | str) -> Any:
    try:
        number = float(item)
    except ValueError:
        index = find(columns, str(item).strip())
        if columns[index].values.ndim != 1:
            raise UsageError(f"{item} has several values in a row. Give {flag} one.") from None
        return read_numbers(columns[index], describe(columns, index)).values
    if not math.isfinite(number):
        raise UsageError(f"{flag} is {item}. Give a finite number, or a column's name.")
    return number


def _pair(columns: Sequence[Column], flag: str, given: Any) -> list[Any]:
    if isinstance(given, str):
        given = given.split(",")
    items = given if np.ndim(given) else [given]
    if len(items) not in (1, 2):
        shown = ",".join(map(str, items))
        raise UsageError(f"{flag} is {shown!r}. Give one number or column, or two.")
    values = [_number_or_column(columns, flag, item) for item in items]
    return [values[0], values[-1]]


def _scatter_column(columns: Sequence[Column]) -> Column | None:
    return next((column for column in columns if is_a(Kind.SCATTER, column.name)), None)


def read_calibration(
    columns: Sequence[Column], distortion: bool, given: Mapping[Kind, Terms]
) -> Calibration:
    terms = {
        kind: _pair(columns, _FLAGS[kind], value)
        for kind, value in given.items()
        if value is not None
    }
    column = _scatter_column(columns) if distortion else None
    scatter = read_numbers(column, column.name).values if column else None
    return Calibration(distortion, terms, scatter)


# Metacalibration's sheared copies of each galaxy, as more columns or as more rows. They are no more
# galaxies. They give the response: the change in the mean shape for a unit of shear.

Response = tuple[float, float]


def copy_label_column(columns: Sequence[Column]) -> int | None:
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


def _mean_shape(shapes: Array, weights: Array, rows: Mask) -> float:
    rows = rows & (abs(shapes) < WILD_SHAPE) & (weights > 0) & np.isfinite(weights)
    return float(np.average(shapes[rows], weights=weights[rows])) if rows.any() else np.nan


def _for_both_components(responses: list[float]) -> Response | None:
    """Return the response of both components.

    Some surveys shear the first component alone.
    """
    known = [response for response in responses if np.isfinite(response)]
    return (known[0], known[-1]) if known else None


def response_of_rows(
    columns: Sequence[Column], choice: Choice, labels: Array, rows: Mask
) -> Response | None:
    """Return the shear response, from rows that are sheared copies of the galaxies.

    ``rows`` are those selected among all the copies, so the selection's response is included.
    """
    weights = _weights(columns, choice)
    responses = []
    for component, index in enumerate(choice.indices[2:4], 1):
        shapes = read_numbers(columns[index], columns[index].name).values
        plus = _mean_shape(shapes, weights, rows & (labels == f"{component}p"))
        minus = _mean_shape(shapes, weights, rows & (labels == f"{component}m"))
        responses.append((plus - minus) / (2 * SHEAR_STEP))
    return _for_both_components(responses)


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
            measured = rows & (abs(plus) < WILD_SHAPE) & (abs(minus) < WILD_SHAPE)
            change = _mean_shape(plus - minus, _weights(columns, choice), measured)
            responses.append(change / (2 * SHEAR_STEP))
    return _for_both_components(responses)


# Advice. It names every option that the columns suggest, so that following it is enough.

# A column called m may be a magnitude, and c1 a colour, so the values count too.
_LARGEST = {Kind.RESPONSE: 9.0, Kind.M_BIAS: 0.6, Kind.C_BIAS: 0.2}


def _columns_like(columns: Sequence[Column], kind: Kind) -> list[str]:
    found = []
    for column in columns:
        is_named = is_a(kind, column.name) and not is_sheared(column.name)
        if is_named and column.values.dtype.kind in "fiu" and column.values.ndim == 1:
            values = np.ma.filled(column.values[:10000].astype(float), np.nan)
            if np.median(np.nan_to_num(abs(values))) < _LARGEST[kind]:
                found.append(column.name)
    return found


def _second_of(name: str) -> str:
    """The name of the second component's column, as m2 for m1, or R22 for R11."""
    return re.sub(r"1+(?=\D*$)", lambda ones: "2" * len(ones[0]), name)


def _value_for(kind: Kind, names: list[str], shape: str) -> str:
    """A pair of columns if there is one. Those of the shapes' own pipeline come first."""
    names = sorted(names, key=lambda name: words_of(name)[:1] != words_of(shape)[:1])
    for name in names:
        if _second_of(name) != name and _second_of(name) in names:
            return f"{name},{_second_of(name)}"
    if kind is not Kind.C_BIAS:
        return names[0]
    # An additive bias belongs to one component only.
    return f"0,{names[0]}" if "2" in names[0] else f"{names[0]},0"


def warn_of_calibration(
    columns: Sequence[Column],
    shape: str,
    distortion: bool,
    given: Collection[Kind],
    sheared: Response | None,
) -> None:
    """Warn if the shapes seem to need a calibration that was not given.

    ``shape`` names the first component. ``sheared`` is the response of any sheared copies.
    """
    advice = []
    reason = "The columns' names say that these shapes are not yet calibrated shears"
    has_scatter = _scatter_column(columns) is not None
    is_shear = re.search(r"(^|_)(g|gamma)_?1", shape.lower())
    if not distortion and (is_a(Kind.DISTORTION, shape) or (has_scatter and not is_shear)):
        advice.append("--distortion")
        reason = "The columns' names say that these shapes may be distortions, and not shears"
    for kind, flag in _FLAGS.items():
        if kind in given:
            continue
        if names := _columns_like(columns, kind):
            advice.append(f"{flag} {shlex.quote(_value_for(kind, names, shape))}")
        elif kind is Kind.RESPONSE and sheared is not None:
            # A distortion's --response is that to twice the shear.
            factor = 2 if distortion or "--distortion" in advice else 1
            advice.append(f"{flag} {sheared[0] / factor:.4g},{sheared[1] / factor:.4g}")
            reason = (
                f"The file has copies that were sheared, by {SHEAR_STEP} if as usual, and their "
                "response is not applied"
            )
    if advice:
        warn(
            f"{reason}, so kappa would be off. Unless that is done already, add: {' '.join(advice)}"
        )
