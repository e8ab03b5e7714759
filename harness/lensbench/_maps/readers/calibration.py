"""From shapes as a survey ships them to reduced shear: g = (e / R - c) / (1 + m).

R and m are weighted means over the catalogue, since one galaxy's own are too noisy to divide by.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._types import Array, Mask

from .columns import Column, describe, find
from .known_names import Kind, is_a
from .numerals import read_numbers

Terms = float | str | Sequence[float | str] | None
"""A number or a column's name, for both components or for each."""

FLAGS = {Kind.RESPONSE: "--response", Kind.M_BIAS: "--m-bias", Kind.C_BIAS: "--c-bias"}


@dataclass(frozen=True)
class Calibrated:
    """``response`` is each galaxy's R (1 + m) over the mean, or None if they are all alike."""

    g1: Array
    g2: Array
    response: Array | None = None
    notes: tuple[str, ...] = ()


def _mean(values: Array, weight: Array) -> Any:
    """Of each component, as a column."""
    return np.average(values, axis=-1, weights=weight / weight.max(), keepdims=True)


def _listed(values: Array) -> str:
    return ", ".join(f"{value:.4g}" for value in values.ravel())


@dataclass(frozen=True)
class Calibration:
    """Each term has a number or a column for each of the two components."""

    distortion: bool
    terms: dict[Kind, list[Any]]
    scatter: Array | None

    @property
    def columns(self) -> list[Array]:
        found = [each for pair in self.terms.values() for each in pair if np.ndim(each)]
        if self.scatter is not None:
            found.append(self.scatter)
        return found

    def _term(self, kind: Kind, default: float, kept: Mask) -> Array:
        pair = self.terms.get(kind, [default] * 2)
        return np.array([np.broadcast_to(each, kept.shape)[kept] for each in pair], float)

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

    def apply(self, e1: Array, e2: Array, weight: Array, kept: Mask) -> Calibrated:
        """The shapes and the weights are those of the ``kept`` rows."""
        if not (self.distortion or self.terms):
            return Calibrated(e1, e2)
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
            raise ValueError(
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
        if not np.ptp(relative):
            return Calibrated(g1, g2, None, tuple(notes))
        return Calibrated(g1, g2, relative, tuple(notes))


def _number_or_column(columns: Sequence[Column], flag: str, item: float | str) -> Any:
    try:
        number = float(item)
    except ValueError:
        index = find(columns, str(item).strip())
        if columns[index].values.ndim != 1:
            raise ValueError(f"{item} has several values in a row. Give {flag} one.") from None
        return read_numbers(columns[index], describe(columns, index)).values
    if not math.isfinite(number):
        raise ValueError(f"{flag} is {item}. Give a finite number, or a column's name.")
    return number


def _pair(columns: Sequence[Column], flag: str, given: Any) -> list[Any]:
    if isinstance(given, str):
        given = given.split(",")
    items = given
    if not np.ndim(given):
        items = [given]
    if len(items) not in (1, 2):
        shown = ",".join(map(str, items))
        raise ValueError(f"{flag} is {shown!r}. Give one number or column, or two.")
    values = [_number_or_column(columns, flag, item) for item in items]
    return [values[0], values[-1]]


def scatter_column(columns: Sequence[Column]) -> Column | None:
    return next((column for column in columns if is_a(Kind.SCATTER, column.name)), None)


def read_calibration(
    columns: Sequence[Column], distortion: bool, given: Mapping[Kind, Terms]
) -> Calibration:
    terms = {
        kind: _pair(columns, FLAGS[kind], value)
        for kind, value in given.items()
        if value is not None
    }
    scatter = None
    if distortion and (column := scatter_column(columns)):
        scatter = read_numbers(column, column.name).values
    return Calibration(distortion, terms, scatter)
