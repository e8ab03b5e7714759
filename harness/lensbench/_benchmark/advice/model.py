"""Predict a method's time, memory and error on any grid, from those that were measured."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

import lensmass
from lensbench._benchmark.cases.growth import observed_power
from lensbench._benchmark.cases.methods import Method, NamedLabel
from lensbench._benchmark.sweep.results import Run, method_in, probes_of
from lensbench._benchmark.sweep.settings import field_in
from lensbench._output.errors import UsageError
from lensbench._timing.machine import spell_slowdown
from lensbench._types import Shape

from .records import MODEL_SMOOTHING, Derivatives, Estimate

_SMOOTHING_WIDTH = 0.12  # in log N: sizes this close share their evidence
_ERROR_MARGIN = 1.15  # the largest error moves with where the peaks fall among the pixels
LAWFUL_N = 100  # on coarser grids, the test map's error has yet to fall at its final rate
LEAST_ERROR = 1e-16  # in place of 0, which would have no logarithm for the fit
_LEAST_BUSY_SAMPLES = 3


class Cost(NamedTuple):
    """The time and the memory of one method on one grid.

    ``peak_bytes`` counts the inputs, the set-up and the result.

    ``seconds`` are the quiet machine's, where ``is_quiet``. In a busy spell, a call takes
    ``slowdown`` times as long. ``waiting`` is the time that a call also spent in the queue for
    a core.
    """

    seconds: float
    setup_seconds: float | None
    peak_bytes: float | None
    slowdown: float = 1.0
    is_quiet: bool = True
    waiting: float = 0.0


def slowdown_of(seconds: float, busy: Sequence[float], of_the_probe: float) -> float:
    """Return how much slower a call is on the busy machine.

    From a grid's own ``busy`` samples, or else from the probe, which spells slow the most.
    """
    if of_the_probe == 1 or len(busy) < _LEAST_BUSY_SAMPLES:
        return of_the_probe
    *_, upper_quartile = statistics.quantiles(busy, method="inclusive")
    return max(upper_quartile / seconds, 1.0)


def input_bytes(shape: Shape, masked: bool) -> int:
    """Return the bytes of u1 and u2 in double precision, and of any mask."""
    return (17 if masked else 16) * shape[0] * shape[1]


def has_rule(method: Method) -> bool:
    """Say whether a rule predicts which sizes are fast.

    Only the library's methods have a rule that tells neighbouring sizes apart.
    """
    return method.name in lensmass.methods()


def side_of(shape: Shape) -> float:
    """The side of the square with the same area."""
    return math.sqrt(shape[0] * shape[1])


class _Trend:
    """A quantity that follows a rule, times a factor that changes slowly with log N."""

    def __init__(self, known: Mapping[Shape, float | None], rule: Callable[[Shape], float]) -> None:
        self._known = {
            shape: known[shape] or 0 for shape in sorted(known, key=side_of) if known[shape]
        }
        self._rule = rule
        self._log_sides = np.log([side_of(shape) for shape in self._known])
        log_factors = np.log([value / rule(shape) for shape, value in self._known.items()])
        distances = (self._log_sides[:, None] - self._log_sides) / _SMOOTHING_WIDTH
        weights = np.exp(-(distances**2) / 2)
        self._log_factors = weights @ log_factors / weights.sum(axis=1)

    def __call__(self, shape: Shape) -> Estimate:
        if shape in self._known:
            return Estimate(self._known[shape], "measured")
        if not self._known:
            return Estimate(None, "predicted")
        log_side = math.log(side_of(shape))
        factor = math.exp(np.interp(log_side, self._log_sides, self._log_factors))
        return Estimate(factor * self._rule(shape), "predicted")


@dataclass(frozen=True)
class Model:
    """A predictor of one method's time, memory and error at any size, from the sizes measured.

    Attributes
    ----------
    costs
        Of each grid that was timed.
    errors
        The largest error in K for the test map, by the kind of u and then by the longer side.
    declined
        The grids that the method does not take.
    timed_as_used
        True if ``costs`` are from ordinary processes, just now. A sweep's workers keep their
        memory between calls, which makes a solver with temporary arrays faster than a user's.
    powers
        Those of n in the time and in the memory, as they were seen on a user's own problem.
    uses_processes
        True if the method starts processes, whose memory is not in ``costs``.
    is_checked
        False if nothing showed its answers to be right.
    """

    method: Method
    costs: Mapping[Shape, Cost]
    errors: Mapping[Derivatives, Mapping[int, float]] = field(default_factory=dict)
    declined: frozenset[Shape] = frozenset()
    timed_as_used: bool = False
    powers: tuple[float, float] | None = None
    uses_processes: bool = False
    is_checked: bool = True

    @classmethod
    def of_run(cls, run: Run, label: str) -> Self:
        timed = run.timed(label)
        if not timed:
            raise UsageError(
                f"The run has no times for {label}. It has: {', '.join(run.methods) or 'none'}."
            )
        in_spells = spell_slowdown(probes_of(run), run.quiet_probe_seconds or 1)
        quiet = {n: measurement for n, measurement in timed.items() if measurement.state != "busy"}
        field = field_in(run.settings)
        is_own = run.settings.problem is not None
        costs = {}
        for n, measurement in (quiet or timed).items():  # a busy time would make its size look slow
            shape = field.shape(n)
            inputs = measurement.input_bytes or (
                0 if is_own else input_bytes(shape, field.is_masked)
            )
            peak = None if measurement.peak_bytes is None else measurement.peak_bytes + inputs
            states = zip(measurement.samples, measurement.sample_states, strict=False)
            busy = [seconds for seconds, state in states if state == "busy"]
            slowdown = slowdown_of(measurement.time, busy, in_spells)
            costs[shape] = Cost(
                measurement.time, measurement.setup_seconds, peak, slowdown, bool(quiet)
            )
        errors: dict[Derivatives, dict[int, float]] = {
            "exact": {
                n: measurement.exact_error
                for n, measurement in timed.items()
                if measurement.exact_error
            },
            "three-point": {
                n: measurement.error for n, measurement in timed.items() if measurement.error
            },
        }
        own = [measurement for measurement in run.measurements if measurement.method == label]
        declined = frozenset(field.shape(member.n) for member in own if member.declined)
        method = Method.of(label) if isinstance(label, NamedLabel) else method_in(run, label)
        uses_processes = any(case.uses_processes for case in own)
        is_checked = all(case.check not in ("unchecked", "disagreed") for case in own)
        model = cls(method, costs, errors, declined)
        model = replace(model, uses_processes=uses_processes, is_checked=is_checked)
        return model.with_observed_powers() if is_own else model

    def with_observed_powers(self) -> Self:
        """Return the model for a problem whose n need not be the side of a grid."""
        times = {max(shape): cost.seconds for shape, cost in self.costs.items()}
        peaks = {max(shape): cost.peak_bytes or 0 for shape, cost in self.costs.items()}
        return replace(self, powers=(observed_power(times, 1.0), observed_power(peaks, 1.0)))

    @property
    def label(self) -> str:
        return self.method.label

    @cached_property
    def traits(self) -> lensmass.Traits:
        return self.method.traits

    @property
    def has_rule(self) -> bool:
        """The library's rule is for the side of a grid, which a user's n need not be."""
        return has_rule(self.method) and self.powers is None

    @property
    def refuses_some_sizes(self) -> bool:
        """Say whether the method refuses some sizes, so that no untried size can be advised."""
        return bool(self.declined) and not self.has_rule

    @cached_property
    def seconds(self) -> _Trend:
        return _Trend({shape: cost.seconds for shape, cost in self.costs.items()}, self._work)

    @cached_property
    def busy_seconds(self) -> _Trend:
        """A budget must hold in busy spells too."""
        known = {shape: cost.seconds * cost.slowdown for shape, cost in self.costs.items()}
        return _Trend(known, self._work)

    @cached_property
    def setup(self) -> _Trend:
        # Set-up is mostly overhead, unless it fills a table that is larger than the grid.
        power = self.traits.memory_power if self.traits.memory_power > 2 else 1
        known = {shape: cost.setup_seconds for shape, cost in self.costs.items()}
        return _Trend(known, lambda shape: side_of(shape) ** power)

    @cached_property
    def memory(self) -> _Trend:
        power = self.powers[1] if self.powers else self.traits.memory_power
        known = {shape: cost.peak_bytes for shape, cost in self.costs.items()}
        return _Trend(known, lambda shape: side_of(shape) ** power)

    def _work(self, shape: Shape) -> float:
        """The rule is for squares, so a rectangle is put together from those on its sides."""
        ny, nx = shape
        if self.powers:
            return float(side_of(shape) ** self.powers[0])
        if not self.has_rule:
            return ny * nx
        along_y = lensmass.estimated_work(ny, self.method.name) / ny**2
        along_x = lensmass.estimated_work(nx, self.method.name) / nx**2
        if self.traits.memory_power > 2:  # every pixel meets every other
            return ny * nx * math.sqrt(along_y * along_x)
        if self.traits.time_power > 2:  # the longer side sets the number of sweeps
            return ny * nx * max(along_y, along_x)
        if self._transforms_rows_only:
            return ny * nx * along_x
        return ny * nx * (along_y + along_x) / 2

    @property
    def _transforms_rows_only(self) -> bool:
        return self.traits.has_log and not self.traits.on_mirror_field

    def transform_lengths(self, shape: Shape) -> list[int]:
        """One for each distinct axis that the method transforms."""
        if not self.has_rule:
            return []
        axes = shape[1:] if self._transforms_rows_only or shape[0] == shape[1] else shape
        lengths = [lensmass.transform_length(n, self.method.name) for n in axes]
        return [length for length in lengths if length]

    def _convergence_order(self, derivatives: Derivatives) -> float:
        """The method's own order, unless its errors fall more slowly, as at a ragged edge."""
        is_declared = has_rule(self.method)
        order = self.method.options.get("order", self.traits.order) if is_declared else 2
        if derivatives != "exact":  # three-point differences are of order 2 themselves
            order = min(order, 2)
        errors = self.errors[derivatives]
        last = max(errors)
        earlier = max((n for n in errors if n <= last / 1.7), default=None)
        if earlier is None:
            return float(order if last >= LAWFUL_N else max(order / 2, 1))
        observed = math.log(errors[earlier] / errors[last]) / math.log(last / earlier)
        if last < LAWFUL_N:  # the full order would promise too much, and the rate seen is rough
            return float(min(order, max(observed, order / 2, 1)))
        return max(observed, 0.1) if observed < order - 0.5 else float(order)

    def test_size(self, shape: Shape, smoothing: float) -> float:
        """The N at which the test map has as many pixels to a feature, and so the same error."""
        stretch = smoothing / MODEL_SMOOTHING
        if self.has_rule and self.traits.order == 1:  # at the edge, so wider features do not help
            stretch = min(stretch, 1.0)
        return max(shape) * stretch

    def error(self, shape: Shape, smoothing: float, derivatives: Derivatives) -> Estimate:
        """The largest error in K."""
        errors = self.errors.get(derivatives)
        if not errors:
            return Estimate(None, "predicted")
        n = self.test_size(shape, smoothing)
        if shape[0] == shape[1] and n in errors:
            return Estimate(errors[int(n)], "measured")
        order = self._convergence_order(derivatives)
        # The error is C / N^order, where C is interpolated between the sizes that were measured.
        sizes = sorted(errors)
        constants = np.log([errors[size] * size**order for size in sizes])
        constant = math.exp(np.interp(math.log(n), np.log(sizes), constants))
        return Estimate(_ERROR_MARGIN * constant / n**order, "predicted")
