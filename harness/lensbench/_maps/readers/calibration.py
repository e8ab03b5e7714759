"""From shapes as a survey ships them to reduced shear: g = (e / R - c) / (1 + m).

R and m are weighted means over the catalogue, since one galaxy's own are too noisy to divide by.
"""

import math
import re
import shlex
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._types import Array, Mask

from .columns import Column, describe, find, numbers

Terms = float | str | Sequence[float | str] | None
"""A number or a column's name, for both components or for each."""

# What LSST, HSC, DES, KiDS and CFHTLenS call them.
_KNOWN = {
    "--response": r"(\w+_)?(r_?(11|22)|sens_avg)|m?cal_r_?[12]|(shear_)?respons(e|ivity)_?[12]?",
    "--m-bias": r"m_?[12]?|nbc_m|\w*bias_m[12]?|m_(bias|corr?)|mult\w*_bias",
    "--c-bias": r"c_?[12]|nbc_c[12]|\w*bias_c[12]|c[12]_(bias|best)|e[12]_correction",
}
_DISTORTION = re.compile(r"(hsm|regauss|distortion)\w*e_?1$|^(chi|distortion)_?1$", re.IGNORECASE)
_SCATTER = re.compile(r"(\w+_)?(rms_e|e_rms)", re.IGNORECASE)  # HSC's, for each component


@dataclass(frozen=True)
class Calibration:
    """Each term has a number or a column for each of the two components."""

    distortion: bool
    terms: dict[str, list[Any]]
    scatter: Array | None

    @property
    def columns(self) -> list[Array]:
        found = [each for pair in self.terms.values() for each in pair if np.ndim(each)]
        return found + ([] if self.scatter is None else [self.scatter])

    def apply(self, e: Array, weight: Array, kept: Mask) -> tuple[Array, list[str]]:
        """``e`` has both components and, like ``weight``, the kept rows only."""

        def rows(option: str, default: float) -> Array:
            pair = self.terms.get(option, [default] * 2)
            return np.array(
                [each[kept] if np.ndim(each) else np.full(len(weight), each) for each in pair]
            )

        def mean(values: Array) -> Any:
            return np.average(values, axis=-1, weights=weight / weight.max(), keepdims=True)

        if not (self.distortion or self.terms):
            return e, []
        response, notes = mean(rows("--response", 1)), []
        if self.distortion:
            squared = (e**2).sum(axis=0)
            linear = "--response" in self.terms or self.scatter is not None
            if not linear and np.mean(squared > 1.001) < 0.001:
                e = e / (1 + np.sqrt(np.maximum(1 - squared, 0)))
                notes.append("Turned each distortion into an ellipticity.")
            elif "--response" in self.terms:
                response = 2 * response
            else:  # noise has taken some past 1, where the exact relation has no value
                scatter = (
                    np.minimum(squared, 1) / 2 if self.scatter is None else self.scatter[kept] ** 2
                )
                response = 2 * (1 - mean(scatter)) * response
                if self.scatter is None:
                    notes.append("Noise makes this responsivity too low. Give --response if known.")
        gain = 1 + mean(rows("--m-bias", 0))
        if not (np.all(response > 0.05) and np.all(abs(gain - 1) < 0.9)):
            raise ValueError(
                f"The mean response is {response.min():.3g} and the mean m is "
                f"{gain.max() - 1:.3g}. Check --response, which is near 1, and --m-bias, near 0."
            )
        offset = rows("--c-bias", 0)
        if self.terms or np.any(response != 1):
            r, m, c = (
                ", ".join(f"{v:.4g}" for v in each.ravel())
                for each in (response, gain - 1, mean(offset))
            )
            notes.append(f"Calibrated with the means R = ({r}), m = ({m}) and c = ({c}).")
        return (e / response - offset) / gain, notes


def _term(table: Sequence[Column], option: str, item: float | str) -> Any:
    try:
        number = float(item)
    except ValueError:
        index = find(table, str(item).strip())
        if table[index].values.ndim != 1:
            raise ValueError(f"{item} has several values in a row. Give {option} one.") from None
        return numbers(table[index], describe(table, index))[0]
    if not math.isfinite(number):
        raise ValueError(f"{option} is {item}. Give a finite number, or a column's name.")
    return number


def _named(table: Sequence[Column], option: str) -> list[str]:
    """A column called m may be a magnitude, and c1 a colour, so the values count too."""
    found = []
    for each in table:
        if (
            re.fullmatch(_KNOWN[option], each.name.strip().lower())
            and each.values.dtype.kind in "fiu"
        ):
            sizes = np.nan_to_num(abs(np.ma.filled(each.values[:10000].astype(float), np.nan)))
            typical = np.median(sizes)
            found += [each.name] * bool(typical < {"--m-bias": 0.6, "--c-bias": 0.2}.get(option, 9))
    return sorted(found)


def _warn_of_unused(
    table: Sequence[Column], shape: str, distortion: bool, given: Sequence[str]
) -> None:
    advice = ["--distortion"] * bool(_DISTORTION.search(shape) and not distortion)
    done = (
        list(_KNOWN)
        if re.search("calib|_cal$", shape.lower())
        else ["--c-bias"] * ("corr" in shape.lower())
    )
    for option in (each for each in _KNOWN if each not in (*given, *done)):
        if names := _named(table, option)[:2]:
            names = (
                ["0", *names]
                if option == "--c-bias" and len(names) == 1 and "2" in names[0]
                else names
            )
            advice.append(f"{option} {shlex.quote(','.join(names))}")
    if advice:
        warnings.warn(
            "The columns' names say that these shapes are not yet calibrated shears, so kappa "
            f"would be off. Unless that is done already, add: {' '.join(advice)}",
            stacklevel=4,
        )


def read_calibration(
    table: Sequence[Column], shape: str, distortion: bool, given: dict[str, Terms]
) -> Calibration:
    """``shape`` names the first component, and ``given`` has the options by their flags."""
    terms = {}
    for option, value in given.items():
        if value is not None:
            items: Any = (
                value.split(",") if isinstance(value, str) else value if np.ndim(value) else [value]
            )
            if len(items) not in (1, 2):
                raise ValueError(f"{option} is {value!r}. Give one number or column, or two.")
            terms[option] = ([_term(table, option, item) for item in items] * 2)[:2]
    _warn_of_unused(table, shape, distortion, list(terms))
    scatter = [each for each in table if distortion and _SCATTER.fullmatch(each.name)]
    return Calibration(
        distortion, terms, numbers(scatter[0], scatter[0].name)[0] if scatter else None
    )
