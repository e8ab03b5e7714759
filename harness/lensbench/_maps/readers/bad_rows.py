"""Find the rows of a catalogue whose values are not data."""

from pathlib import Path
from typing import Any

import numpy as np

from lensbench._types import Array, Mask

_SENTINELS = np.array([99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 99999, 999999])
_WILD = 9.0  # no measured component of an ellipticity is this large; -9 and 9.99 mark bad rows


def _marked(values: Array, signed: bool) -> Mask:
    """Sentinels among positions or weights: the usual values, where they lie beyond the rest."""
    usual = _SENTINELS
    if signed:
        usual = np.concatenate([_SENTINELS, -_SENTINELS])
    in_range = (usual >= np.fmin.reduce(values) - 0.1) & (usual <= np.fmax.reduce(values) + 0.1)
    found = np.zeros(len(values), bool)
    for sentinel in usual[in_range].astype(np.float32):
        found |= values.astype(np.float32) == sentinel
    if not found.any():
        return found
    rest = values[~found & np.isfinite(values)]
    if not rest.size:
        return np.zeros(len(values), bool)
    if signed:  # a position
        margin = 0.1 * np.ptp(rest)
    else:  # a weight, which may well span a decade
        margin = 10 * rest.max()
    beyond: Mask = (values < rest.min() - margin) | (values > rest.max() + margin)
    return found & beyond


def _piled(values: Array) -> Mask:
    """Values of 1 or more in size that repeat far more often than rounding would make them."""
    is_large = (values >= 1) | (values <= -1)
    found, counts = np.unique(values[is_large], return_counts=True)
    beside = np.zeros(len(found))  # the count of each value's most frequent close neighbour
    for step in (1, 2):
        close = found[step:] - found[:-step] < 0.11
        beside[step:] = np.maximum(beside[step:], close * counts[:-step])
        beside[:-step] = np.maximum(beside[:-step], close * counts[step:])
    beside[abs(found) == 1] *= 2  # which has neighbours on one side only
    is_large[is_large] = np.isin(values[is_large], found[(counts >= 3) & (counts > 5 * beside)])
    return is_large


def _zeroed(e1: Array, e2: Array) -> Mask:
    """Exact zeros, where they far outnumber the smallest measured shapes."""
    zero: Mask = (e1 == 0) & (e2 == 0)
    count = np.count_nonzero(zero)
    if 3 <= count < len(zero) - 10:
        sizes = np.hypot(e1, e2)[~zero]
        smallest = np.count_nonzero(sizes <= 1.01 * max(0.01, np.fmin.reduce(sizes)))
        if count > 3 * smallest:
            return zero
    return np.zeros(len(zero), bool)


def _stacked(x: Array, y: Array) -> Mask:
    """A position that very many rows share, such as (-1, -1)."""
    step = 1 + len(x) // 20000
    places, counts = np.unique(x[::step] + 1j * y[::step], return_counts=True)
    if counts.max() < 10 * np.median(counts):
        return np.zeros(len(x), bool)
    most = places[counts.argmax()]
    shared: Mask = (x == most.real) & (y == most.imag)
    return shared


def usable_rows(values: list[Array], path: Path, labels: list[str]) -> tuple[Mask, list[str]]:
    """``values`` has the positions, g1, g2, the weight, and any columns that calibrate them."""
    x, y, e1, e2, weight, *more = values
    wild = (e1 >= _WILD) | (e1 <= -_WILD) | (e2 >= _WILD) | (e2 <= -_WILD)
    first = e1[:10000][~wild[:10000]]
    if wild.mean() > 0.9 or (first.size and np.median(np.nan_to_num(abs(first))) > 1.5):
        raise ValueError(
            f"{labels[2]} and {labels[3]} are too large for ellipticities. "
            "Name the right ones with --columns."
        )
    marked = _marked(x, signed=True) | _marked(y, signed=True) | _marked(weight, signed=False)
    reasons: dict[str, Any] = {
        "NaN or an empty value": ~np.logical_and.reduce([np.isfinite(each) for each in values]),
        "a sentinel such as -99": wild | marked,
        "zero or negative weight": weight <= 0,
        "an impossible value that repeats": _piled(e1) | _piled(e2) | _stacked(x, y),
        "an ellipticity of exactly 0": _zeroed(e1, e2),
        "a sentinel in its calibration": np.any([abs(each) >= 99 for each in more], axis=0),
    }
    kept = np.ones(len(x), bool)
    notes = []
    for reason, rows in reasons.items():
        if count := np.count_nonzero(rows & kept):
            notes.append(f"Dropped {count} row(s) with {reason}.")
        kept &= ~rows
    if not kept.any():
        raise ValueError(f"{path} has no usable row. {' '.join(notes)} Check --columns.")
    notes.append(f"Kept {np.count_nonzero(kept)} of {len(x)} rows.")
    return kept, notes
