"""The settings that `sweep` and `paper` use when no option changes them."""

from dataclasses import replace

import lensmass
from lensbench._benchmark.cases.built_in import (
    DIRECT,
    KERNEL,
    RELAXATION,
    USUAL_PEER,
)
from lensbench._benchmark.cases.methods import Method

from .settings import Settings
from .sizes import FULL_REACH, PAPER_N, full_sizes, quick_sizes

# The kernel leaves a 32 MB cache near N = 40, and its order needs a factor of 2 in N beyond that.
_KERNEL_SIZES = (51, 106)
_KERNEL_BYTES = 2.2e9
# The speed-up passes 100 near N = 330, and is clear of it at the last good size.
_QUICK_GOOD = (14, 32, 63, 88, 122, 172, 313, 563)
_QUICK_BAD = (15, 31, 121, 220, 565)


def sweep_settings(quick: bool, is_own_problem: bool = False) -> Settings:
    methods = (*lensmass.methods(), USUAL_PEER)
    settings = Settings(methods, full_sizes(), plain_reach=PAPER_N)
    if quick:
        settings = Settings(
            methods, quick_sizes(), rounds=2, passes=3, budget_seconds=0.25, memory_bytes=3e8
        )
    if is_own_problem:
        tuned = [name for name in methods if not Method(name).benchmark_traits.name_in_paper]
        doubling = [2**power for power in range(4, 10 if quick else 12)]
        return replace(settings, methods=tuple(tuned), sizes=tuple(doubling), plain_reach=0)
    return settings


def paper_settings(quick: bool) -> Settings:
    if not quick:
        usual = sweep_settings(quick=False)
        sizes = tuple(sorted({*usual.sizes, *_KERNEL_SIZES}))
        return replace(usual, sizes=sizes, memory_bytes=_KERNEL_BYTES, plain_reach=FULL_REACH)
    return Settings(
        (KERNEL, RELAXATION, DIRECT),
        sorted((*_QUICK_GOOD, *_QUICK_BAD, *_KERNEL_SIZES)),
        rounds=2,
        passes=2,
        budget_seconds=0.25,
        memory_bytes=_KERNEL_BYTES,
        plain_reach=max(_QUICK_GOOD),
    )
