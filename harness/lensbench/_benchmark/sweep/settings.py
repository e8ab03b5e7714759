"""What a sweep is asked to measure, and the checks of it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, SupportsInt

from msgspec import Meta

from lensbench._benchmark.cases.methods import (
    Factory,
    Methods,
    labels_of,
    problem_label,
    require_known,
    require_problem,
)
from lensbench._benchmark.cases.records import PackedMask
from lensbench._output import quantities as parse
from lensbench._output.errors import UsageError
from lensbench._output.reading import Count, Positive

if TYPE_CHECKING:  # `compare` reads settings where NumPy is not installed
    from numpy.typing import ArrayLike

    from lensbench._benchmark.cases.fields import Field

Size = Annotated[int, Meta(ge=1, le=10**9)]
_MOST_ERROR = 10  # a larger share of the map's rms was surely meant as a percentage


@dataclass(frozen=True, init=False)
class Settings:
    """What a sweep measures.

    Parameters
    ----------
    methods
        One or several of: a name such as ``"dct"`` or ``"dct@order=2"``, ``"module:factory"``, or
        a factory itself. A factory takes the grid's shape and returns a function of ``(u1, u2)``.
        With a `Problem`, each is a plain function. A dictionary gives each a name of your own.
    sizes
        The values of N, for grids of N x N pixels, or those to give to ``problem``.
    rounds, passes
        How many fresh sets of worker processes to use, and the samples of each case in each.
    budget_seconds, memory_bytes
        A case is skipped if one call, or its set-up and call, is predicted to need more.
    threads
        For each solver.
    field, mask
        Two names for the paper's field: ``"square"``, one of the masks ``"disc"``, ``"L"``,
        ``"holes"`` and ``"islands"``, or a FITS or NumPy file. ``mask`` may also be an array that
        is true where there is data. A file or an array is resampled to N pixels on its longer side.
    seed
        Of the noise in the test problem.
    plain_reach
        Up to this N, ``sor-plain`` is timed whatever the time budget.
    max_error
        Keep an answer within this share of the map's rms, such as 0.3 or ``"30%"``, and fail a
        rougher one. It replaces each method's usual limit. For a `Problem`, it bounds its error.
    problem
        A function that takes a size and returns a `Problem` or a `NeumannProblem`, or its name as
        ``"module:function"``. The default is the paper's three clumps.
    timeout
        How long to wait for a set-up or a call: seconds, or text such as ``"30s"``. For your own
        code, the default is 60 times the time budget, and at least a minute.

    Raises
    ------
    ValueError
        If a method is neither a name nor a function, or a size is not a number.

    Examples
    --------
    >>> lensbench.Settings("dct", range(32, 129, 32)).sizes
    (32, 64, 96, 128)
    """

    methods: tuple[str, ...] = ()
    sizes: tuple[Size, ...] = ()
    rounds: Count = 5
    passes: Count = 5
    budget_seconds: Positive = 1.0
    memory_bytes: Positive = 1.1e9
    threads: Count = 1
    field: str = "square"
    seed: Count = 0
    plain_reach: Count = 0
    max_error: Positive | None = None
    problem: str | None = None
    timeout: Positive | None = None
    mask: PackedMask | None = None

    # Written out, since callers may give more kinds of value than a saved file holds.
    def __init__(
        self,
        methods: Methods = methods,
        sizes: SupportsInt | Iterable[SupportsInt] = sizes,
        rounds: int = rounds,
        passes: int = passes,
        budget_seconds: float = budget_seconds,
        memory_bytes: float = memory_bytes,
        threads: int = threads,
        field: str | Path | None = None,
        seed: int = seed,
        plain_reach: int = plain_reach,
        max_error: float | str | None = max_error,
        *,
        problem: str | Factory | None = problem,
        timeout: float | str | None = timeout,
        mask: "str | Path | ArrayLike | PackedMask | None" = mask,
    ) -> None:
        if isinstance(max_error, str):
            max_error = parse.error_limit("max_error", max_error, is_share=problem is None)
        field, packed = _field_and_mask(field, mask)
        vars(self).update(
            methods=labels_of(methods),
            sizes=_whole_numbers(sizes),
            rounds=_plain(int, "rounds", rounds),
            passes=_plain(int, "passes", passes),
            budget_seconds=_plain(float, "budget_seconds", budget_seconds),
            memory_bytes=_plain(float, "memory_bytes", memory_bytes),
            threads=_plain(int, "threads", threads),
            field=field,
            seed=_plain(int, "seed", seed),
            plain_reach=_plain(int, "plain_reach", plain_reach),
            max_error=None if max_error is None else _plain(float, "max_error", max_error),
            problem=None if problem is None else problem_label(problem),
            timeout=parse.optional(parse.seconds, "timeout", timeout),
            mask=packed,
        )


def _field_and_mask(field: str | Path | None, mask: Any) -> tuple[str, PackedMask | None]:
    """Return the field's name, and any mask of the user's. `dataclasses.replace` gives both."""
    if isinstance(mask, PackedMask):
        if field in (None, mask.name):
            return mask.name, mask
        mask = None  # another field has replaced it
    if mask is None and isinstance(field, str) and not Path(field).is_file():
        return field, None  # a name, which is checked before a sweep
    from lensbench._benchmark.cases.fields import field_of, packed

    found = field_of(field if mask is None else mask)
    return found.name, packed(found)


def field_in(settings: Settings) -> "Field":
    """Return the field on which the paper's problem is to be solved."""
    from lensbench._benchmark.cases.fields import field_of, unpacked

    return field_of(settings.field) if settings.mask is None else unpacked(settings.mask)


def _plain(kind: type, name: str, value: Any) -> Any:
    """Turn one of NumPy's numbers into Python's, which can be saved."""
    try:
        return kind(value)
    except (TypeError, ValueError, OverflowError):
        raise UsageError(f"{name} has {value!r}, where a number belongs.") from None


def _whole_numbers(sizes: SupportsInt | Iterable[SupportsInt]) -> tuple[int, ...]:
    if isinstance(sizes, str):
        raise UsageError(f"sizes is the text {sizes!r}. Give numbers, such as [64, 128].")
    if not isinstance(sizes, Iterable):
        sizes = [sizes]
    return tuple(_plain(int, "sizes", size) for size in sizes)


def checked_sizes(settings: Settings) -> tuple[int, ...]:
    allowed = parse.GRID_SIZES if settings.problem is None else parse.ANY_SIZES
    return tuple(sorted({parse.require_size("sizes", n, allowed) for n in settings.sizes}))


def checked_settings(settings: Settings) -> Settings:
    """Refuse what cannot be swept. Returns the settings in order, with nothing repeated."""
    require_known(settings.methods)
    field = field_in(settings)
    is_own = settings.problem is not None
    if settings.problem is not None:
        require_problem(settings.problem)
    if is_own and field.name != "square":
        raise UsageError("A problem of your own has its own mask. Give it to NeumannProblem.")
    if not (settings.methods and settings.sizes):
        raise UsageError("A sweep needs at least one method and one size.")
    if min(settings.rounds, settings.passes, settings.threads) < 1 or settings.seed < 0:
        raise UsageError("rounds, passes and threads must be at least 1, and seed at least 0.")
    if not (settings.budget_seconds > 0 and settings.memory_bytes > 0):
        raise UsageError("budget_seconds and memory_bytes must be positive.")
    most_error = 1e14 if is_own else _MOST_ERROR
    if settings.max_error is not None and not 1e-15 < settings.max_error <= most_error:
        raise UsageError("The largest error is a share of the map's rms. Give one such as 30%.")
    return replace(
        settings,
        methods=tuple(dict.fromkeys(settings.methods)),
        sizes=checked_sizes(settings),
        field=field.name,
        # "No limit" must still be a number that a results file can hold.
        budget_seconds=min(settings.budget_seconds, 1e6),
        memory_bytes=min(settings.memory_bytes, 1e14),
        timeout=settings.timeout and min(settings.timeout, 1e8),
    )


def require_same_settings(saved: Settings, asked: Settings) -> None:
    """Refuse other settings than a run has. A timeout changes no time, so it may differ."""
    asked = replace(asked, timeout=saved.timeout)
    changed = [
        f"{name} was {value}" for name, value in vars(saved).items() if value != vars(asked)[name]
    ]
    if changed:
        raise UsageError(
            f"That run has other settings: {'; '.join(changed)}. "
            "Leave those options out, or sweep into another folder."
        )
