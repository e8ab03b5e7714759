"""The short measurements behind advice: a rough survey, and then grids timed as users run them."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace

import lensmass
from lensbench._benchmark.cases import answers, running
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.problems import make_problem
from lensbench._benchmark.cases.solver_worker import FirstCall, SolverWorker
from lensbench._output.progress import Progress, silent
from lensbench._output.quantities import LARGEST_N
from lensbench._timing.clock import Wait
from lensbench._timing.failures import WorkerError
from lensbench._timing.quiet import Lookout, Owed, is_quiet
from lensbench._timing.worker import Process, Worker
from lensbench._types import Shape

from .choice import Proposal, largest_predicted, leading, load, propose
from .model import Cost, Model, input_bytes, slowdown_of
from .records import Derivatives, Needs, shape_name
from .sizes import fast_shape_below, has_rule, is_fast, shapes_to_time

# Sizes that are fast for all of lensmass's methods, and sizes that any other solver should take.
_LADDER = (23, 41, 63, 122, 221, 438, 858)
_PLAIN_LADDER = (16, 32, 64, 128, 256, 512)
_SURVEY_SECONDS = 0.015  # the survey climbs no further once a call takes this long,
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
_MOST_TRIES = 8

StartWorker = Callable[[Method], Worker[SolverWorker]]


def start_plain_process(method: Method) -> Worker[SolverWorker]:
    """A worker with the user's own allocator and thread counts."""
    return Process(SolverWorker, {}, running.search_paths([method]))


@dataclass
class _Grid:
    """One grid that is set up in a worker of its own, and its samples so far."""

    method: Method
    shape: Shape
    worker: Worker[SolverWorker]
    first: FirstCall
    lookout: Lookout
    samples: list[float] = field(default_factory=list)
    probes: list[float] = field(default_factory=list)

    def sample(self, wait: Wait | None = None) -> None:
        with _blaming(self.method, self.shape):
            probed = self.worker.call(SolverWorker.probed_sample, self.shape, wait)
        if probed is not None:
            self.samples.append(probed.sample.seconds)
            self.probes.append(probed.probe)
            self.lookout.note(probed.probe)

    def owed(self, wanted: int) -> Owed:
        return Owed(wanted, self.first.seconds, lambda: self.probes, self.sample)

    def taken(self, while_quiet: bool) -> list[float]:
        level = self.lookout.level or 1
        both = zip(self.samples, self.probes, strict=True)
        return [seconds for seconds, probe in both if is_quiet(probe, level) == while_quiet]


def _costs(grids: Sequence[_Grid]) -> dict[Shape, Cost]:
    """Unless every grid has quiet samples, all go by their busy ones, so that like meets like."""
    are_quiet = all(grid.taken(while_quiet=True) for grid in grids)
    costs = {}
    for grid in grids:
        busy = grid.taken(while_quiet=False)
        seconds = statistics.median(grid.taken(are_quiet) or grid.samples)
        slowdown = slowdown_of(seconds, busy, grid.lookout.slowdown)
        if busy and not are_quiet:
            slowdown = 1.0
        first = grid.first
        costs[grid.shape] = Cost(
            seconds, first.setup_seconds, first.peak_bytes, slowdown, are_quiet
        )
    return costs


@dataclass(frozen=True)
class Measurer:
    """Measures methods for one set of needs."""

    needs: Needs
    progress: Progress = silent
    threads: int = 1
    start: StartWorker = start_plain_process
    lookout: Lookout = field(default_factory=lambda: Lookout(extra_seconds=_WAITING_SECONDS))

    def survey(self, method: Method) -> Model:
        """Climb a ladder of small grids, for the method's errors and a rough idea of its costs."""
        costs: dict[Shape, Cost] = {}
        errors: dict[Derivatives, dict[int, float]] = {"exact": {}, "three-point": {}}
        refusal = ""
        self.progress(0.1, f"trying {method.label} on small grids")
        with closing(self.start(method)) as worker:
            for n in self._ladder(method):
                shape = self.needs.field.shape(n)
                try:
                    if not costs:
                        self._load(worker, method)
                    costs[shape], found = self._rung(worker, method, shape)
                except WorkerError as error:
                    _raise_unless_declined(error, method, shape)
                    refusal = str(error)
                    continue
                # An error of exactly 0 would have no logarithm for the fit.
                errors["exact"][n] = found.exact_error or 1e-16
                errors["three-point"][n] = found.error or 1e-16
                cost = costs[shape]
                if cost.seconds > _SURVEY_SECONDS or (cost.peak_bytes or 0) > _SURVEY_BYTES:
                    break
        if not costs:
            raise ValueError(f"{method.label} took none of the grids tried ({refusal}).")
        return Model(method.label, costs, errors)

    def _load(self, worker: Worker[SolverWorker], method: Method) -> None:
        field = "disc" if self.needs.field.is_masked else "square"  # all masks use the same loops
        running.load(worker, method, field, self.threads)

    def _ladder(self, method: Method) -> list[int]:
        ladder: Sequence[int] = _PLAIN_LADDER
        if has_rule(method.label):
            ladder = _LADDER
        if self.needs.has_limits or self.needs.shape is None:
            return list(ladder)
        # Four rungs at least, so that the fit of the errors has something to go on.
        return [n for n in ladder if n <= max(ladder[3], *self.needs.shape)]

    def _rung(
        self, worker: Worker[SolverWorker], method: Method, shape: Shape
    ) -> tuple[Cost, answers.Errors]:
        problem = make_problem(shape, self.needs.field.mask(shape))
        task = running.task_for(method, problem, self.threads)
        peak = worker.call(SolverWorker.first_use, task).peak_bytes
        peak += input_bytes(shape, self.needs.field.is_masked)
        prepared = running.prepare(worker, shape, task, problem)
        cost = Cost(prepared.seconds, prepared.setup_seconds, peak)
        return cost, running.measure_errors(worker, shape, problem)

    def _ceiling(self) -> Needs:
        """The limits beyond which a grid is not timed."""
        budget = min(2 * (self.needs.budget_seconds or 0), _SLOWEST_BUDGET)
        return Needs(
            budget_seconds=max(_SLOWEST_CALL, budget),
            memory_bytes=lensmass.host().memory / 2,
            field=self.needs.field,
        )

    def timed(self, method: Method, model: Model, shapes: Sequence[Shape]) -> Model:
        """Return the model with those grids timed as a user would run them."""
        batches: list[list[Shape]] = [[]]
        for shape in shapes:
            held = sum(model.memory(each).value or 0 for each in (*batches[-1], shape))
            if batches[-1] and held > _HELD_BYTES:
                batches.append([])
            batches[-1].append(shape)
        costs: dict[Shape, Cost] = {}
        for batch in batches:
            costs |= self._time_in_turns(method, batch)

        declined = model.declined | {shape for shape in shapes if shape not in costs}
        if not costs:
            return replace(model, declined=declined)
        if model.timed_as_used:  # otherwise the older costs are of another kind, and are dropped
            costs = {**model.costs, **costs}
        return replace(model, costs=costs, declined=declined, timed_as_used=True)

    def _time_in_turns(self, method: Method, shapes: Sequence[Shape]) -> dict[Shape, Cost]:
        """The grids take turns, so that a slow spell of the machine falls on all alike."""
        grids = []
        with ExitStack() as stack:
            for shape in shapes:
                self.progress(0.5, f"timing {method.label} at N = {shape_name(shape)}")
                worker = stack.enter_context(closing(self.start(method)))
                mask = self.needs.field.mask(shape)
                try:
                    self._load(worker, method)
                    first = worker.call(
                        SolverWorker.prepare_plainly, shape, method, shape, mask, self.threads
                    )
                    grids.append(_Grid(method, shape, worker, first, self.lookout))
                except WorkerError as error:
                    _raise_unless_declined(error, method, shape)

            is_slow = any(grid.first.seconds > _SLOW_CALL for grid in grids)
            count = _SLOW_SAMPLES if is_slow else _SAMPLES
            for _ in range(count):
                for grid in grids:
                    grid.sample()
            self.lookout.top_up([grid.owed(count // 2) for grid in grids])
            self.lookout.remember()
            if method.is_factory:  # a user's solver may be wrong at just these sizes
                for grid in grids:
                    mask = self.needs.field.mask(grid.shape)
                    with _blaming(method, grid.shape):
                        grid.worker.call(SolverWorker.check_slope, grid.shape, mask)
        return _costs(grids)

    def _time_nearby(self, method: Method, proposal: Proposal) -> Model:
        shapes = shapes_to_time(method.label, proposal.first.shape)
        if self.needs.shape and (below := fast_shape_below(method.label, self.needs.shape)):
            shapes.append(below)
        ceiling = self._ceiling()
        affordable = [shape for shape in shapes if load(proposal.model, shape, ceiling) <= 1]
        return self.timed(method, proposal.model, affordable)

    def _next_try(self, model: Model, tried: dict[int, float]) -> int | None:
        """The fast size that should come nearest the aim, between those that fit and do not.

        ``tried`` has the share of the limits that each size took.
        """
        too_large = min((n for n, share in tried.items() if share > 1), default=LARGEST_N + 1)
        fitting = max((n for n, share in tried.items() if share <= 1), default=3)
        largest = too_large - 1
        for needs, aim in ((self.needs, _AIM), (self._ceiling(), 1.0)):
            for cost, limit in (
                (model.busy_seconds, needs.budget_seconds),
                (model.memory, needs.memory_bytes),
            ):
                if limit is not None:
                    largest = min(largest, max(4, largest_predicted(cost, aim * limit, needs)))
        for n in range(largest, fitting, -1):
            if is_fast(model.label, n) and self.needs.field.shape(n) not in model.declined:
                return n
        return None

    def _search_largest(self, method: Method, model: Model) -> Model:
        """Time one grid after another, until one comes near the limits and stays within them."""
        tried: dict[int, float] = {}
        for _ in range(_MOST_TRIES):
            n = self._next_try(model, tried)
            if n is None:
                break
            shape = self.needs.field.shape(n)
            model = self.timed(method, model, [shape])
            if shape not in model.declined:
                tried[n] = load(model, shape, self.needs)
                if _NEAR_ENOUGH <= tried[n] <= 1:
                    break
        return model

    def proposals(self, methods: Sequence[Method], models: Sequence[Model]) -> list[Proposal]:
        """Time the method that leads, and go on until the leader is one that has been timed."""
        untimed = {method.label: method for method in methods}
        found = {model.label: propose(model, self.needs) for model in models}
        while True:
            leader = leading(list(found.values()), self.needs)
            label = leader.model.label
            if label not in untimed or leader.allowed.smallest_for_tolerance == 0:
                return list(found.values())
            if self.needs.wants_the_largest:
                model = self._search_largest(untimed.pop(label), leader.model)
            else:
                model = self._time_nearby(untimed.pop(label), leader)
            found[label] = propose(model, self.needs)


def drift(saved: Model, fresh: Model) -> float | None:
    """How many times as long the calls take now as the saved run predicts."""
    if not fresh.timed_as_used:
        return None
    return statistics.geometric_mean(
        cost.seconds / (saved.seconds(shape).value or math.nan)
        for shape, cost in fresh.costs.items()
    )


@contextmanager
def _blaming(method: Method, shape: Shape) -> Iterator[None]:
    try:
        yield
    except WorkerError as error:
        raise _failed(error, method, shape) from None


def _failed(error: WorkerError, method: Method, shape: Shape) -> ValueError:
    if error.kind == "absent":
        return ValueError(str(error))
    return ValueError(f"{method.label} failed at N = {shape_name(shape)}: {error}.")


def _raise_unless_declined(error: WorkerError, method: Method, shape: Shape) -> None:
    if error.kind != "declined":
        raise _failed(error, method, shape) from None
