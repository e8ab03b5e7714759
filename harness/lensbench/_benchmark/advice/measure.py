"""The measurements behind advice: a rough pilot run, and then grids timed as users run them."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace

import lensmass
from lensbench._benchmark.cases import running
from lensbench._benchmark.cases.instances import PaperProblem, ProblemSource, Tolerance
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.own_problem import OwnProblem
from lensbench._benchmark.cases.solver_worker import FirstCall, SolverWorker
from lensbench._benchmark.sweep.sizes import smooth_numbers
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress, silent
from lensbench._timing.child import Process, Timeouts, Worker
from lensbench._timing.clock import Wait
from lensbench._timing.failures import HangError, WorkerError
from lensbench._timing.machine import MissingSamples, NoiseMonitor, is_quiet
from lensbench._types import Shape

from .choice import (
    Proposal,
    fast_sizes,
    largest_predicted,
    leading,
    load,
    propose,
    shapes_below,
    shapes_beyond,
    shapes_to_time,
)
from .model import LAWFUL_N, LEAST_ERROR, Cost, Model, slowdown_of
from .records import Derivatives, Needs, shape_name

# Sizes that are fast for all of lensmass's methods, and sizes that any other solver should take.
_LADDER = (23, 41, 63, 122, 221, 438, 858)
_PLAIN_LADDER = (16, 32, 64, 128, 256, 512)
_LEAST_RUNGS = 4  # so that the fit of the errors has something to go on
_PILOT_SECONDS = 0.015  # the pilot run climbs no further once a call takes this long,
_SURVEY_BYTES = 5e7  # or this much memory
_SLOWEST_CALL = 3.0  # seconds: a slower grid is not timed, unless the budget allows it
_SLOWEST_BUDGET = 30.0
_HELD_BYTES = 2e9  # of grids that are set up at once, to be timed in turns
_SAMPLES = 7
_SLOW_CALL = 0.5  # seconds
_SLOW_SAMPLES = 2  # of such a call
_WAITING_SECONDS = 3.0  # for a quiet machine, beyond the usual share of the time
_AIM = 0.9  # the share of a limit that the search aims for,
_NEAR_ENOUGH = 0.72  # and the share at which it stops
_LONG_SHOT = 1.25  # the aim when a solver takes no size below the usual one
_MOST_TRIES = 8
_MOST_CHECKS = 6  # of the error, at the size that is then advised
_COARSE_STEP = 1.6  # from a coarse grid, a prediction overshoots, so the checks climb by this
_LARGEST_CHECK = 1200  # the test map is costly beyond, and the error's law holds well
_IF_ROUGH = "If it is meant to be rough, give a --max-error above that"

StartWorker = Callable[[Method], Worker[SolverWorker]]


def timeout_for(method: Method, needs: Needs) -> float:
    """Return the default wait for a step, which follows from the slowest call that may be timed."""
    return running.default_timeout(method, min(needs.budget_seconds or 1, _SLOWEST_BUDGET))


@dataclass(frozen=True)
class _WorkerErrorContext:
    """A context that turns a worker's failure into an error that names the method and the size."""

    method: Method
    where: str
    unless_declined: bool
    has_own_problem: bool

    def raise_for(self, error: WorkerError) -> None:
        if error.kind == "declined" and self.unless_declined:
            return
        if error.kind == "absent":
            raise UsageError(str(error)) from None
        message = f"{self.method.label} failed at {self.where}: {error}."
        if isinstance(error, HangError):
            message += " If it is only slow, raise --timeout."
        if self.method.is_factory and error.kind == "raised":
            message += " If it takes only some sizes, raise NotImplementedError for the others."
        if self.method.is_factory and error.kind != "died" and not self.has_own_problem:
            message += f" {running.IF_NO_SOLVER}"
        raise UsageError(message) from None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if isinstance(error, WorkerError):
            self.raise_for(error)
        return isinstance(error, WorkerError)


@dataclass
class _ActiveGrid:
    """One grid that is set up in a worker of its own, and its samples so far."""

    method: Method
    shape: Shape
    worker: Worker[SolverWorker]
    first: FirstCall
    noise_monitor: NoiseMonitor
    blaming: _WorkerErrorContext
    waits: list[float] = field(default_factory=list)
    samples: list[float] = field(default_factory=list)
    probes: list[float] = field(default_factory=list)

    def sample(self, wait: Wait | None = None) -> None:
        with self.blaming:
            probed = self.worker.call(SolverWorker.probed_sample, self.shape, wait)
        if probed is not None:
            self.samples.append(probed.sample.seconds)
            self.waits.append(probed.sample.waiting)
            self.probes.append(probed.probe)
            self.noise_monitor.note(probed.probe)

    def missing_samples(self, wanted: int) -> MissingSamples:
        return MissingSamples(wanted, self.first.seconds, lambda: self.probes, self.sample)

    def taken(self, while_quiet: bool) -> list[float]:
        level = self.noise_monitor.level or 1
        both = zip(self.samples, self.probes, strict=True)
        return [seconds for seconds, probe in both if is_quiet(probe, level) == while_quiet]


def _costs(grids: Sequence[_ActiveGrid]) -> dict[Shape, Cost]:
    """Unless every grid has quiet samples, all go by their busy ones, so that like meets like."""
    are_quiet = all(grid.taken(while_quiet=True) for grid in grids)
    costs = {}
    for grid in grids:
        busy = grid.taken(while_quiet=False)
        seconds = statistics.median(grid.taken(are_quiet) or grid.samples)
        is_a_busy_time = bool(busy) and not are_quiet  # which no spell can slow further
        slowdown = (
            1.0 if is_a_busy_time else slowdown_of(seconds, busy, grid.noise_monitor.slowdown)
        )
        first = grid.first
        # A busy first call is no sign of compilation.
        compilation = running.compilation_seconds(grid.method, first.seconds, max(grid.samples))
        setup = first.setup_seconds + compilation
        waiting = statistics.fmean(grid.waits)
        costs[grid.shape] = Cost(seconds, setup, first.peak_bytes, slowdown, are_quiet, waiting)
    return costs


@dataclass(frozen=True)
class Measurer:
    """Measures the time, memory and error of methods on grids, for one request for advice.

    With ``threads`` None, a method uses as many as it would in the user's own script. ``own`` is
    the problem, if that is not the paper's. Tests give a fake ``start``.
    """

    needs: Needs
    progress: Progress = silent
    threads: int | None = None
    start: StartWorker | None = None
    noise_monitor: NoiseMonitor = field(
        default_factory=lambda: NoiseMonitor(extra_seconds=_WAITING_SECONDS)
    )
    max_error: float | None = None
    timeout: float | None = None
    own: OwnProblem | None = None

    def _problem(self) -> ProblemSource:
        return self.own or PaperProblem(self.needs.field)

    def _tolerance(self) -> Tolerance:
        # A plain function's error against the truth is what a tolerance is about.
        is_converging = self.needs.tolerance is not None and not self._problem().is_neumann
        return Tolerance(self.max_error or (math.inf if is_converging else None), _IF_ROUGH)

    def _blaming(
        self, method: Method, shape: Shape, *, unless_declined: bool = False
    ) -> _WorkerErrorContext:
        where = f"{self.needs.symbol} = {shape_name(shape)}"
        return _WorkerErrorContext(method, where, unless_declined, self.own is not None)

    def _start(self, method: Method) -> Worker[SolverWorker]:
        """Start a worker with the user's own allocator and thread counts."""
        if self.start is not None:
            return self.start(method)
        imported = [method] if self.own is None else [method, self.own.function]
        timeout = Timeouts(self.timeout or timeout_for(method, self.needs))
        return Process(SolverWorker, {}, running.search_paths(imported), timeout)

    @contextmanager
    def _loaded(self, method: Method) -> Iterator[Worker[SolverWorker]]:
        with closing(self._start(method)) as worker:
            try:
                running.load(worker, method, self._problem(), self.threads)
            except WorkerError as error:
                message = f"{method.label} failed to load: {error}."
                raise UsageError(str(error) if error.kind == "absent" else message) from None
            yield worker

    def _takes(self, worker: Worker[SolverWorker], method: Method, shape: Shape) -> bool:
        if self.own is None:
            return worker.call(SolverWorker.takes, method, shape, self.threads)
        with self._blaming(method, shape, unless_declined=True):
            worker.call(SolverWorker.warm_up, self.own.at(shape).task(method, self.threads))
            return True
        return False

    def _first_taken(
        self, method: Method, sizes: Sequence[int], square: bool = False
    ) -> int | None:
        """Offer a solver one size after another. To decline one costs it next to nothing."""
        if self.own is not None and sizes:  # but a user's problem must be made for each
            round_sizes = smooth_numbers(min(sizes[0], sizes[-1]) - 1, max(sizes[0], sizes[-1]), 5)
            likely = [size for n in round_sizes for size in (n, n + 1) if size in sizes]
            sizes = sorted({*sizes[:3], *likely}, key=sizes.index)
        with self._loaded(method) as worker:
            for n in sizes:
                shape = (n, n) if square else self.needs.field.shape(n)
                with self._blaming(method, shape):
                    if self._takes(worker, method, shape):
                        return n
        return None

    def pilot_run(self, method: Method) -> Model:
        """Climb a ladder of small grids, for the method's errors and a rough idea of its costs."""
        model = Model(method, {}, powers=None if self.own is None else (1.0, 1.0))
        refusal = ""
        self.progress(0.1, f"trying {method.label} at small sizes")
        usual = self._ladder(model)
        ladder = list(usual)  # a size that is declined gives way to the next that is taken
        with self._loaded(method) as worker:
            while ladder:
                n = ladder.pop(0)
                shape = self.needs.field.shape(n)
                try:
                    model = self._with_rung(model, worker, n)
                except WorkerError as error:
                    if self._is_too_small_to_matter(error, n):
                        continue
                    self._blaming(method, shape, unless_declined=True).raise_for(error)
                    refusal = str(error)
                    model = replace(model, declined=model.declined | {shape})
                    if model.refuses_some_sizes and n in usual:
                        substitute = self._first_taken(method, range(n + 1, 2 * n))
                        ladder = [substitute, *ladder] if substitute else ladder
                    continue
                cost = model.costs[shape]
                if cost.seconds > _PILOT_SECONDS or (cost.peak_bytes or 0) > _SURVEY_BYTES:
                    break
        if not model.costs:
            raise UsageError(
                f"{method.label} took none of the sizes tried ({refusal}). Choose another --method."
            )
        if self.own is None:
            return model
        is_checked = self.own.is_neumann or bool(model.errors)
        return replace(model, is_checked=is_checked).with_observed_powers()

    def _is_too_small_to_matter(self, error: WorkerError, n: int) -> bool:
        """A user's problem need not make sense far below the size that they ask about."""
        asked = self.needs.shape
        is_below = self.own is not None and asked is not None and n < max(asked)
        return is_below and error.kind in ("raised", "wrong")

    def _ladder(self, model: Model) -> list[int]:
        needs = self.needs
        if self.own is not None:
            last = needs.sizes[-1] if needs.shape is None else max(needs.shape)
            doubling = [2**power for power in range(4, last.bit_length())]
            return [*(n for n in doubling if n < last), last]
        usual = _LADDER if model.has_rule else _PLAIN_LADDER
        finer = (2**power for power in itertools.count(10))
        is_resolved = needs.field.is_resolved
        ladder = list(filter(is_resolved, usual)) or [next(filter(is_resolved, finer))]
        if needs.has_limits or needs.shape is None:
            return ladder
        return ladder[:_LEAST_RUNGS] + [n for n in ladder[_LEAST_RUNGS:] if n <= max(needs.shape)]

    def _with_rung(self, model: Model, worker: Worker[SolverWorker], n: int) -> Model:
        """Return the model with a rough cost, and the errors, at one more size."""
        shape = self.needs.field.shape(n)
        instance = self._problem().at(shape)
        task = instance.task(model.method, self.threads)
        first = worker.call(SolverWorker.first_use, task)
        if first.uses_processes:
            model = replace(model, uses_processes=True)
        prepared = running.prepare(worker, shape, task, instance, self._tolerance())
        found = running.measure_errors(worker, shape, model.method, instance, prepared)
        worker.call(SolverWorker.release)
        latest: dict[Derivatives, float | None] = {
            "exact": found.exact_error,
            "three-point": found.error,
        }
        errors = {
            kind: {**model.errors.get(kind, {}), n: error or LEAST_ERROR}
            for kind, error in latest.items()
            if error is not None
        }
        cost = Cost(prepared.seconds, prepared.setup_seconds, first.peak_bytes + first.input_bytes)
        return replace(model, costs={**model.costs, shape: cost}, errors=errors)

    def _size_to_check(self, model: Model) -> int | None:
        """Return the N at which to measure the error next, if any.

        Where a measured error would tell whether the grid to be advised meets the tolerance.
        """
        needs = self.needs
        known = model.errors.get(needs.derivatives)
        if needs.tolerance is None or not known:
            return None
        proposal = propose(model, needs)
        grid = proposal.best or proposal.first
        largest = _LARGEST_CHECK if self.own is None else needs.sizes[-1]
        reach = _COARSE_STEP * max(known) if max(known) < LAWFUL_N else largest
        n = round(min(model.test_size(grid.shape, needs.smoothing), reach))
        if model.refuses_some_sizes:
            n = self._first_taken(model.method, range(n, 2 * n)) or n
        shape = needs.field.shape(n)
        is_new = n not in known and shape not in model.declined
        return n if is_new and needs.field.is_resolved(n) and self._affords(model, shape) else None

    def _with_error_checked(self, model: Model) -> Model:
        """Measure the error of the grid that would be advised, until that grid stays the same."""
        for _ in range(_MOST_CHECKS):
            n = self._size_to_check(model)
            if n is None:
                break
            shape = self.needs.field.shape(n)
            self.progress(0.3, f"checking the error of {model.label} at size {n}")
            try:
                with self._loaded(model.method) as worker:
                    model = replace(model, errors=self._with_rung(model, worker, n).errors)
            except WorkerError as error:
                self._blaming(model.method, shape, unless_declined=True).raise_for(error)
                model = replace(model, declined=model.declined | {shape})
        return model

    def _ceiling(self) -> Needs:
        """The limits beyond which a grid is not timed."""
        budget = min(2 * (self.needs.budget_seconds or 0), _SLOWEST_BUDGET)
        return Needs(
            budget_seconds=max(_SLOWEST_CALL, budget),
            memory_bytes=lensmass.host().memory / 2,
            field=self.needs.field,
            problem=self.needs.problem,
        )

    def _affords(self, model: Model, shape: Shape) -> bool:
        return load(model, shape, self._ceiling()) <= 1

    def _timed(self, model: Model, shapes: Sequence[Shape]) -> Model:
        """Return the model with those grids timed as a user would run them."""
        batches: list[list[Shape]] = [[]]
        for shape in shapes:
            held = sum(model.memory(member).value or 0 for member in (*batches[-1], shape))
            if batches[-1] and held > _HELD_BYTES:
                batches.append([])
            batches[-1].append(shape)
        costs: dict[Shape, Cost] = {}
        for batch in batches:
            costs |= self._time_in_turns(model.method, batch)

        declined = model.declined | {shape for shape in shapes if shape not in costs}
        if not costs:
            return replace(model, declined=declined)
        if model.timed_as_used:  # otherwise the older costs are of another kind, and are dropped
            costs = {**model.costs, **costs}
        return replace(model, costs=costs, declined=declined, timed_as_used=True)

    def _set_up_as_used(
        self, worker: Worker[SolverWorker], method: Method, shape: Shape
    ) -> FirstCall:
        """Set a grid up in a worker that has done no other."""
        if self.own is None:
            mask = self.needs.field.mask(shape)
            threads = self.threads
            return worker.call(SolverWorker.prepare_plainly, shape, method, shape, mask, threads)
        instance = self.own.at(shape)
        task = instance.task(method, self.threads)
        prepared = running.prepare(worker, shape, task, instance, self._tolerance())
        use = worker.call(SolverWorker.first_use, task)
        peak = use.peak_bytes + use.input_bytes
        return FirstCall(prepared.setup_seconds, prepared.first_seconds, peak)

    def _time_in_turns(self, method: Method, shapes: Sequence[Shape]) -> dict[Shape, Cost]:
        """The grids take turns, so that a slow spell of the machine falls on all alike."""
        grids = []
        with ExitStack() as stack:
            for shape in shapes:
                self.progress(0.5, f"timing {method.label} at size {shape_name(shape)}")
                worker = stack.enter_context(self._loaded(method))
                with self._blaming(method, shape, unless_declined=True):
                    first = self._set_up_as_used(worker, method, shape)
                    blaming = self._blaming(method, shape)
                    grids.append(
                        _ActiveGrid(method, shape, worker, first, self.noise_monitor, blaming)
                    )

            is_slow = any(grid.first.seconds > _SLOW_CALL for grid in grids)
            count = _SLOW_SAMPLES if is_slow else _SAMPLES
            for _ in range(count):
                for grid in grids:
                    grid.sample()
            self.noise_monitor.resample_when_quiet(
                [grid.missing_samples(count // 2) for grid in grids]
            )
            self.noise_monitor.remember()
            # A user's solver may be wrong at just these sizes. Their own problem has checked it.
            if method.is_factory and self.own is None:
                for grid in grids:
                    mask = self.needs.field.mask(grid.shape)
                    with grid.blaming:
                        grid.worker.call(SolverWorker.check_slope, grid.shape, mask)
        return _costs(grids)

    def _time_nearby(self, model: Model) -> Model:
        first = propose(model, self.needs).first.shape
        shapes = {*shapes_to_time(model, first), *shapes_beyond(model, first)}
        if self.needs.shape:
            shapes |= shapes_below(model, self.needs.shape)
        model = self._timed(
            model, [shape for shape in sorted(shapes) if self._affords(model, shape)]
        )
        if not (model.refuses_some_sizes and first in model.declined):
            return model
        # The next size that it takes may be twice as large.
        sides = (range(n, min(2 * n, self.needs.sizes[-1]) + 1) for n in first)
        ny, nx = (self._first_taken(model.method, sizes, square=True) for sizes in sides)
        is_timed = model.timed_as_used and (ny, nx) in model.costs
        if ny and nx and not is_timed and self._affords(model, (ny, nx)):
            return self._timed(model, [(ny, nx)])
        return model

    def _next_try(self, model: Model, tried: dict[int, float], aim: float) -> int | None:
        """The fast size that should come nearest the aim, between those that fit and do not.

        ``tried`` has the share of the limits that each size took.
        """
        allowed = self.needs.sizes
        too_large = min((n for n, share in tried.items() if share > 1), default=allowed[-1] + 1)
        fitting = max((n for n, share in tried.items() if share <= 1), default=allowed[0] - 1)
        largest = too_large - 1
        for needs, share in ((self.needs, aim), (self._ceiling(), 1.0)):
            for cost, limit in (
                (model.busy_seconds, needs.budget_seconds),
                (model.memory, needs.memory_bytes),
            ):
                if limit is not None:
                    predicted = largest_predicted(cost, share * limit, needs)
                    largest = min(largest, max(allowed[0], predicted))

        def untried(sizes: Iterable[int]) -> Iterator[int]:
            return (n for n in sizes if self.needs.field.shape(n) not in model.declined)

        falling = range(largest, fitting, -1)
        fast = untried(fast_sizes(model, falling))
        if not model.refuses_some_sizes:
            return next(fast, None)
        if self.own is not None:
            return self._first_taken(model.method, falling)
        fast_and_near = [n for n in fast if n > _AIM * largest]
        return self._first_taken(model.method, [*fast_and_near, *untried(falling)])

    def _search_largest(self, model: Model) -> Model:
        """Time one grid after another, until one comes near the limits and stays within them."""
        tried: dict[int, float] = {}
        for _ in range(_MOST_TRIES):
            n = self._next_try(model, tried, _AIM)
            if n is None and model.refuses_some_sizes:
                n = self._next_try(model, tried, _LONG_SHOT)
            if n is None:
                break
            shape = self.needs.field.shape(n)
            model = self._timed(model, [shape])
            if shape not in model.declined:
                tried[n] = load(model, shape, self.needs)
                if _NEAR_ENOUGH <= tried[n] <= 1:
                    break
        return model

    def _measured(self, model: Model) -> Model:
        if self.needs.wants_the_largest:
            return self._search_largest(model)
        model = self._with_error_checked(model)
        model = self._time_nearby(model)
        return self._with_error_checked(model)  # a faster size may have been chosen

    def proposals(self, models: Sequence[Model]) -> list[Proposal]:
        """Time the method that leads, and go on until the leader is one that has been timed."""
        found = {model.label: propose(model, self.needs) for model in models}
        for model in models:
            if model.uses_processes and self.needs.memory_bytes is not None:
                raise UsageError(
                    f"{model.label} starts processes of its own, whose memory cannot be measured. "
                    "Leave --memory out."
                )
        untimed = set(found)
        while True:
            leader = leading(list(found.values()), self.needs)
            label = leader.model.label
            if label not in untimed or leader.allowed.smallest_for_tolerance == 0:
                return list(found.values())
            untimed.remove(label)
            found[label] = propose(self._measured(leader.model), self.needs)


def drift(saved: Model, fresh: Model) -> float | None:
    """How many times as long the calls take now as the saved run predicts."""
    if not fresh.timed_as_used:
        return None
    return statistics.geometric_mean(
        cost.seconds / (saved.seconds(shape).value or math.nan)
        for shape, cost in fresh.costs.items()
    )
