"""Share large work between two cores. NumPy and the solvers release Python's lock."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def on_two_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return the results in order. After an error or Ctrl-C, no further item is started."""
    if len(items) < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, items))
