"""One fresh pair of workers, base and head, and the evidence that it gives."""

import math
import os
import statistics
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from lensbench._gate.sides.launch import SIDES, Tree
from lensbench._timing.clock import Sample
from lensbench._timing.failures import WorkerError
from lensbench._timing.worker import Process, Worker

TURN_SECONDS = 0.004  # short, so that the machine's speed hardly moves between the two sides
Result = TypeVar("Result")
Sampler = Callable[[int], Sample | None]
"""Takes one turn on a side. None if the benchmark has no more rounds."""


class Workers(Protocol):
    """What a pair needs of `Launcher`."""

    def start(self, tree: Tree) -> Worker: ...

    def account(self, worker: Worker, tree: Tree, trouble: WorkerError | None = None) -> None: ...


@dataclass
class Evidence:
    """From one pair. ``starts`` has each side's seconds for each kind of set-up."""

    runs: list[list[Sequence[Sample]]] = field(default_factory=list)  # of turns, each of two sides
    starts: dict[str, Sequence[float]] = field(default_factory=dict)

    @property
    def turns(self) -> list[Sequence[Sample]]:
        return [turn for run in self.runs for turn in run]

    @property
    def log_ratio(self) -> float:
        """Of the typical call, head over base."""
        return statistics.median(
            statistics.median(math.log(head.seconds / base.seconds) for base, head in run)
            for run in self.runs
            if run
        )

    def typical(self, side: int) -> float:
        return statistics.median(turn[side].seconds for turn in self.turns)

    def mean(self, side: int) -> float:
        samples = [turn[side] for turn in self.turns]
        return sum(each.total for each in samples) / sum(each.calls for each in samples)


class Pair:
    def __init__(self, workers: Workers, trees: Sequence[Tree], index: int) -> None:
        self._source, self._trees, self._index = workers, trees, index
        self.workers: list[Worker] = []
        self.order = [index % 2, 1 - index % 2]
        self.alive = True

    def call(self, side: int, name: str, *arguments: Any) -> Any:
        with self.blame(side):
            return self.workers[side].call(name, *arguments)

    @contextmanager
    def blame(self, side: int) -> Iterator[None]:
        try:
            yield
        except WorkerError as error:
            self.alive &= error.kind != "died"
            if str(error).startswith(SIDES[side]):
                raise
            advice = ". If it is only slow, raise --timeout" * str(error).startswith("no answer")
            raise WorkerError(error.kind, f"{SIDES[side]}: {error}{advice}") from None

    def on_both(self, step: Callable[[int], Result]) -> list[Result]:
        """For steps that are not compared closely. An error on head is raised before base's."""
        pool = ThreadPoolExecutor(2)
        try:
            futures = [pool.submit(step, side) for side in (0, 1)]
            for future in futures:
                future.exception()  # both pipes must be quiet before either is used again
            return [future.result() for future in futures[::-1]][::-1]
        finally:
            pool.shutdown(wait=False)

    def account(self, side: int, trouble: WorkerError | None = None) -> None:
        if trouble is None or trouble.kind != "died":
            with self.blame(side):
                self._source.account(self.workers[side], self._trees[side], trouble)

    def share_a_core(self) -> None:
        """On one core, whatever slows that core slows both sides alike."""
        if hasattr(os, "sched_getaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            for worker in self.workers:
                if isinstance(worker, Process):
                    worker.pin(cores[self._index // 2 % len(cores)])

    def take_turns(self, sample: Sampler, turns: float, calls: int = 0) -> list[Sequence[Sample]]:
        """Alternate the sides in the order ABBA, which cancels a steady drift."""
        run: list[Sequence[Sample]] = []
        while len(run) < turns or len(run) % 2 or calls > 0:
            taken = {side: sample(side) for side in self.order}
            if taken[0] is None or taken[1] is None:
                break
            run.append((taken[0], taken[1]))
            calls -= taken[1].calls
            self.order.reverse()
        self.order.reverse()
        return run

    def soak(self, sample: Sampler, seconds: float) -> list[list[Sample]]:
        """Let both sides run for far more calls than a pair makes."""

        def run(side: int) -> list[Sample]:
            samples, left = list[Sample](), seconds
            while (
                left > 0 and len(samples) < 2 * seconds / TURN_SECONDS and (taken := sample(side))
            ):
                samples.append(taken)
                left -= taken.total
            return samples

        return self.on_both(run)


def turn_sizes(estimates: Sequence[float], seconds: float) -> tuple[int, float]:
    """The calls in a turn and the number of turns, to time each side for about ``seconds``."""
    call = max(*estimates, 1e-8)
    loops = max(1, round(TURN_SECONDS / call))
    return loops, max(2, seconds / ((loops + 1) * call))


@contextmanager
def fresh_pair(workers: Workers, trees: Sequence[Tree], index: int) -> Iterator[Pair]:
    with ExitStack() as stack:
        pair = Pair(workers, trees, index)
        pair.workers = [stack.enter_context(closing(workers.start(tree))) for tree in trees]
        yield pair
