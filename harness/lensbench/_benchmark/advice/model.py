"""Predict a method's time, memory and error at any size from a run's measurements."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import lensmass
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.sweep.results import Run
from lensbench._types import Shape

MODEL_SMOOTHING = 0.05  # the width of the test map's main clump, over the field
_SMOOTHING_WIDTH = 0.12  # in log N: sizes this close share their evidence
_ERROR_MARGIN = 1.15  # the largest error moves with where the peaks fall among the pixels


@dataclass(frozen=True)
class Figure:
    value: float | None
    source: str  # "measured" or "predicted"


class _Curve:
    """A quantity that follows a rule, times a factor that changes slowly with log N."""

    def __init__(
        self, points: dict[int, float], rule: Callable[[int], float], scale: float = 1.0
    ) -> None:
        self._points, self._rule, self._scale = points, rule, scale
        usable = {n: value for n, value in points.items() if value > 0}
        self._x = np.log(list(usable))
        factors = np.log([value / rule(n) for n, value in usable.items()])
        weights = np.exp(-(((self._x[:, None] - self._x) / _SMOOTHING_WIDTH) ** 2) / 2)
        self._y = weights @ factors / weights.sum(axis=1)

    def __call__(self, n: int) -> Figure:
        if n in self._points:
            return Figure(
                self._scale * self._points[n], "measured" if self._scale == 1 else "predicted"
            )
        if not len(self._x):
            return Figure(None, "predicted")
        factor = math.exp(np.interp(math.log(n), self._x, self._y))
        return Figure(self._scale * factor * self._rule(n), "predicted")


def has_rule(label: str) -> bool:
    """Only the library's methods have a rule that tells neighbouring sizes apart."""
    return Method(label).name in lensmass.methods()


class Model:
    """For one method. ``smoothing`` is the width of the map's features, over the field.

    ``drift`` is how much longer a call takes now than it did in the run.
    """

    def __init__(
        self, run: Run, label: str, smoothing: float = MODEL_SMOOTHING, drift: float = 1.0
    ) -> None:
        self.label, self.name = label, Method(label).name
        timed = run.timed(label)
        if not timed:
            raise ValueError(
                f"The run has no times for {label}. It has: {', '.join(run.methods) or 'none'}."
            )
        self.sizes, self.has_rule = list(timed), has_rule(label)
        self.declined = {
            each.n
            for each in run.measurements
            if each.method == label and (each.reason or "").startswith("NotImplementedError")
        }

        def known(field: str) -> dict[int, float]:
            values = {n: getattr(each, field) for n, each in timed.items()}
            return {n: value for n, value in values.items() if value is not None}

        self._seconds = _Curve(known("seconds"), self._work, drift)
        self._setup = _Curve(
            known("setup_seconds"), lambda n: n ** (4 if self.name == "kernel" else 1)
        )
        self._memory = _Curve(
            known("peak_bytes"), lambda n: n ** (4 if self.name == "kernel" else 2)
        )
        self._errors = {n: error for n, error in known("exact_error").items() if error > 0}
        self._order = (
            Method(label).options.get("order", 4)
            if self.name in ("kernel", "sor", "dct", "multigrid")
            else 2
        )
        self._stretch = smoothing / MODEL_SMOOTHING
        if self.name == "dct-paper":  # its error is at the edge, and wider features do not help
            self._order, self._stretch = 1, min(self._stretch, 1.0)

    def _work(self, n: int) -> float:
        return lensmass.estimated_work(n, self.name) if self.has_rule else n**2

    def length(self, n: int) -> int | None:
        return lensmass.transform_length(n, self.name) if self.has_rule else None

    def seconds(self, shape: Shape) -> Figure:
        """A rectangle is put together from the squares on its sides."""
        ny, nx = shape
        if ny == nx:
            return self._seconds(nx)
        along_y, along_x = ((self._seconds(n).value or 0) / n**2 for n in shape)
        per_pixel = {
            "dct": along_x,
            "sor": max(along_y, along_x),
            "sor-plain": max(along_y, along_x),
            "kernel": math.sqrt(along_y * along_x),
        }.get(self.name, (along_y + along_x) / 2)
        return Figure(ny * nx * per_pixel, "predicted")

    def setup(self, shape: Shape) -> Figure:
        return _by_area(self._setup, shape)

    def memory(self, shape: Shape) -> Figure:
        return _by_area(self._memory, shape)

    def error(self, shape: Shape) -> Figure:
        """The largest error in K. It depends on the pixels across a feature, not on N itself."""
        n = max(shape) * self._stretch
        if shape[0] == shape[1] and n in self._errors:
            return Figure(self._errors[int(n)], "measured")
        if not self._errors:
            return Figure(None, "predicted")
        sizes = np.array(list(self._errors), float)
        constants = np.log(np.array(list(self._errors.values())) * sizes**self._order)
        constant = math.exp(np.interp(math.log(n), np.log(sizes), constants))
        return Figure(_ERROR_MARGIN * constant / n**self._order, "predicted")


def _by_area(curve: _Curve, shape: Shape) -> Figure:
    figure = curve(round(math.sqrt(shape[0] * shape[1])))
    return figure if shape[0] == shape[1] else Figure(figure.value, "predicted")
