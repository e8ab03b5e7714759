"""The paper's good and bad numbers."""

from bisect import bisect_left, bisect_right
from functools import cache
from typing import Literal

SizeClass = Literal["good", "bad", "other"]
PAPER_N = 400  # the largest grid that the paper names
PAPER_SECONDS = {121: 2.942, 122: 0.232}  # the only measured times that it prints
FULL_REACH = 662  # the good N up to which the full `paper` times over-relaxation


def prime_factors(n: int) -> list[int]:
    factors = []
    prime = 2
    while prime * prime <= n:
        while n % prime == 0:
            factors.append(prime)
            n //= prime
        prime += 1
    if n > 1:
        factors.append(n)
    return factors


@cache
def _smooth_numbers(largest_prime: int, below: int) -> list[int]:
    numbers = [1]
    for prime in (2, 3, 5, 7, 11, 13):
        if prime <= largest_prime:
            powers = [prime**k for k in range(below.bit_length()) if prime**k < below]
            numbers = [n * power for n in numbers for power in powers if n * power < below]
    return sorted(numbers)


def smooth_numbers(first: int, last: int, largest_prime: int) -> list[int]:
    """Return the numbers from first to last with no prime factor above one of at most 13."""
    numbers = _smooth_numbers(largest_prime, 2 ** last.bit_length())
    return numbers[bisect_left(numbers, first) : bisect_right(numbers, last)]


def size_class(n: int) -> SizeClass:
    """Good if 2N - 1 has no prime factor above 7; otherwise bad if it is prime."""
    factors = prime_factors(2 * n - 1)
    if factors[-1] <= 7:
        return "good"
    if len(factors) == 1:
        return "bad"
    return "other"


def _ladder(steps: range, extra: tuple[int, ...]) -> tuple[int, ...]:
    """The good number nearest each 122 sqrt(2)^step, and the bad number nearest to that."""

    def nearest(target: float, kind: SizeClass) -> int:
        sizes = (n for n in range(8, int(2 * target)) if size_class(n) == kind)
        return min(sizes, key=lambda n: abs(n - target))

    good = [nearest(122 * 2 ** (step / 2), "good") for step in steps]
    return tuple(sorted({*good, *(nearest(n, "bad") for n in good), *extra}))


def full_sizes() -> tuple[int, ...]:
    return _ladder(range(-7, 8), (256, PAPER_N, 512, 1024, 2048))


def quick_sizes() -> tuple[int, ...]:
    """Few sizes, but enough of them in each of the paper's methods' ranges to fit its order."""
    good = (14, 32, 41, 63, 88, 122, 172, 221, 313, 438)
    bad = (15, 36, 40, 45, 51, 57, 64, 121)
    return tuple(sorted(good + bad))
