"""Which sizes are worth timing. For lensmass's methods a rule tells; for others, small factors."""

import itertools

import lensmass
from lensbench._benchmark.cases.methods import name_in
from lensbench._benchmark.sweep.sizes import prime_factors
from lensbench._output.quantities import LARGEST_N
from lensbench._types import Shape

_SHORTLIST = 3
_SIDES_TRIED = 2  # besides the one asked for, along each axis of a rectangle

# A solver with no rule may transform a length of a N + b. For each (a, b): how many sizes to try
# whose length has no prime factor above 5, above 7 and above 13.
_LENGTHS = {(1, 0): (3, 3, 2), (2, -1): (1, 1, 1), (1, -1): (1, 1, 0), (1, 1): (1, 0, 0)}


def has_rule(label: str) -> bool:
    """Only the library's methods have a rule that tells neighbouring sizes apart."""
    return name_in(label) in lensmass.methods()


def neighbours(n: int) -> range:
    """From n to a tenth above it."""
    return range(n, min(n + n // 10, max(n, LARGEST_N)) + 1)


def is_fast(label: str, n: int) -> bool:
    if has_rule(label):
        return lensmass.next_fast_size(n, name_in(label)) == n
    return prime_factors(n)[-1] <= 5


def _likely_sizes(n: int) -> list[int]:
    """What tends to be fast for a method of which nothing is known, the likeliest first."""
    sizes = []
    for (a, b), counts in _LENGTHS.items():
        for prime, count in zip((5, 7, 13), counts, strict=True):
            smooth = [size for size in neighbours(n) if prime_factors(a * size + b)[-1] <= prime]
            sizes += smooth[:count]
    most_twos = max(neighbours(n), key=lambda size: prime_factors(size).count(2))
    return list(dict.fromkeys([*sizes, most_twos]))


def _shortlist(label: str, n: int) -> list[int]:
    """The most promising of n's neighbours, the best first."""
    if not has_rule(label):
        return _likely_sizes(n)
    name = name_in(label)
    if lensmass.transform_length(n, name) is None:
        return []
    # Of the sizes that pad to one length, only the smallest and the length itself can win.
    smallest = {lensmass.transform_length(size, name): size for size in reversed(neighbours(n))}
    sizes = {*smallest.values(), *(size for size in neighbours(n) if size in smallest)}
    work = {size: lensmass.estimated_work(size, name) for size in sizes}
    best_first = sorted(work, key=work.__getitem__)
    close = [size for size in best_first if work[size] < 1.5 * min(work.values())]
    return close[:_SHORTLIST]


def shapes_to_time(label: str, first: Shape) -> list[Shape]:
    """The grid itself, and the most promising ones up to a tenth larger."""
    ny, nx = first
    if ny == nx:
        return [(n, n) for n in sorted({nx, *_shortlist(label, nx)})]
    rows = sorted({ny, *_shortlist(label, ny)[:_SIDES_TRIED]})
    columns = sorted({nx, *_shortlist(label, nx)[:_SIDES_TRIED]})
    return list(itertools.product(rows, columns))


def _fast_side_below(label: str, n: int) -> int:
    """The nearest size, at most 5% smaller, that should be clearly faster. Otherwise n itself."""
    just_below = range(n, max(4, n - max(1, n // 20)) - 1, -1)
    if not has_rule(label):
        return next((size for size in just_below if is_fast(label, size)), n)
    work = {size: lensmass.estimated_work(size, name_in(label)) for size in just_below}
    return next((size for size in just_below if 1.2 * work[size] <= work[n]), n)


def fast_shape_below(label: str, first: Shape) -> Shape | None:
    below = _fast_side_below(label, first[0]), _fast_side_below(label, first[1])
    if below == first:
        return None
    return below
