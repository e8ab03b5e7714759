"""Name every option that a file's columns suggest, so that following the advice is enough."""

import re
import shlex
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from .calibration import FLAGS, scatter_column
from .columns import Column
from .known_names import SHEAR_STEP, Kind, is_a, is_sheared, words_of
from .metacalibration import Response

# A column called m may be a magnitude, and c1 a colour, so the values count too.
_LARGEST = {Kind.RESPONSE: 9.0, Kind.M_BIAS: 0.6, Kind.C_BIAS: 0.2}


def _candidates(columns: Sequence[Column], kind: Kind) -> list[str]:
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
    if "2" in names[0]:
        return f"0,{names[0]}"
    return f"{names[0]},0"


def warn_of_calibration(
    columns: Sequence[Column],
    shape: str,
    distortion: bool,
    given: Collection[Kind],
    sheared: Response | None,
) -> None:
    """``shape`` names the first component. ``sheared`` is the response of any sheared copies."""
    advice = []
    reason = "The columns' names say that these shapes are not yet calibrated shears"
    has_scatter = scatter_column(columns) is not None
    is_shear = re.search(r"(^|_)(g|gamma)_?1", shape.lower())
    if not distortion and (is_a(Kind.DISTORTION, shape) or (has_scatter and not is_shear)):
        advice.append("--distortion")
        reason = "The columns' names say that these shapes may be distortions, and not shears"
    for kind, flag in FLAGS.items():
        if kind in given:
            continue
        if names := _candidates(columns, kind):
            advice.append(f"{flag} {shlex.quote(_value_for(kind, names, shape))}")
        elif kind is Kind.RESPONSE and sheared is not None:
            factor = 1
            if distortion or "--distortion" in advice:
                factor = 2  # a distortion's --response is that to twice the shear
            advice.append(f"{flag} {sheared[0] / factor:.4g},{sheared[1] / factor:.4g}")
            reason = (
                f"The file has copies that were sheared, by {SHEAR_STEP} if as usual, and their "
                "response is not applied"
            )
    if advice:
        warnings.warn(
            f"{reason}, so kappa would be off. Unless that is done already, add: "
            f"{' '.join(advice)}",
            stacklevel=3,
        )
