"""Share large work between two cores. NumPy and the solvers release Python's lock.

The work runs in a copy of the caller's context, so that its warnings reach the caller's log.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

from lensbench._output.progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")


def on_two_cores(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield the results in order. Few items are taken ahead, so Ctrl-C is soon heard."""
    with ThreadPoolExecutor(2) as pool:
        started: deque[Future[Result]] = deque()
        for item in items:
            started.append(pool.submit(copy_context().run, work, item))
            if len(started) > 2:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


@contextmanager
def meanwhile(
    work: Callable[[Progress], Result], progress: Progress
) -> Iterator[Callable[[], Result]]:
    """Start work on the other core, and yield what waits for its result.

    If the caller leaves early, the work ends at its next report of progress.
    """
    has_left = threading.Event()

    def report(share: float, doing: str) -> None:
        if has_left.is_set():
            raise CancelledError
        progress(share, doing)

    with ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(copy_context().run, work, report).result
        finally:
            has_left.set()
