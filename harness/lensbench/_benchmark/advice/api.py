"""`advise`: from what a user asks, to the needs, the measurements and the advice."""

import math
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any, get_args

from numpy.typing import ArrayLike

import lensmass
from lensbench._benchmark.cases.built_in import FOR_MASKS, TUNED_DIRECT
from lensbench._benchmark.cases.fields import field_of
from lensbench._benchmark.cases.methods import (
    Factory,
    Method,
    NamedLabel,
    labels_of,
    problem_label,
    require_known,
    require_problem,
)
from lensbench._benchmark.cases.own_problem import OwnProblem
from lensbench._benchmark.sweep.results import Run, read_run
from lensbench._benchmark.sweep.settings import field_in
from lensbench._output import quantities as parse
from lensbench._output.errors import UsageError, names_arguments
from lensbench._output.progress import Notice, Progress, silent
from lensbench._timing.machine import this_machine
from lensbench._types import Shape

from .choice import propose
from .measure import Measurer, drift, timeout_for
from .messages import advice_from, how_the_budget_is_read
from .model import Model
from .records import MODEL_SMOOTHING, Advice, Derivatives, Needs

_USUAL_LEAST_SIZE = 64  # at which a user's problem must work, if they name no size
_BEST_TOLERANCE = 1e-11  # what rounding allows


def _size(size: Any, allowed: range) -> int | Shape:
    """Return a number or a pair, as it was given."""
    if isinstance(size, str):
        size = parse.size_or_shape(size)
    sides = tuple(size) if isinstance(size, Sequence) else (size, size)
    if len(sides) != 2 or not all(isinstance(side, Integral) for side in sides):
        raise UsageError(f"size is {size!r}. Give a whole number such as 400, or (300, 500).")
    ny, nx = (parse.require_size("size", int(side), allowed) for side in sides)
    return (ny, nx) if isinstance(size, Sequence) else ny


def _relative_smoothing(field: str | float | None, smoothing: str | float | None) -> float:
    if field is None and smoothing is None:
        return MODEL_SMOOTHING
    if field is None or smoothing is None:
        raise UsageError("Give --field and --smoothing together: accuracy depends on their ratio.")
    ratio = parse.arcminutes("--smoothing", smoothing) / parse.arcminutes("--field", field)
    if not 1e-6 < ratio < 1:
        raise UsageError("--smoothing must be between a millionth of --field and all of it.")
    return ratio


def _require_sensible(tolerance: Any, calls: Any, derivatives: Any) -> None:
    is_reachable = isinstance(tolerance, Real) and _BEST_TOLERANCE <= float(tolerance) < math.inf
    if tolerance is not None and not is_reachable:
        raise UsageError(f"--tolerance is {tolerance!r}. Rounding allows 1e-11 at best; try 1e-4.")
    if calls is not None and not (isinstance(calls, Real) and 1 <= float(calls) < math.inf):
        raise UsageError(f"--calls is {calls!r}. Give a number from 1 up.")
    if derivatives not in get_args(Derivatives):
        raise UsageError(f"--derivatives is {derivatives!r}. Choose exact or three-point.")


def _labels(method: str | Factory | None, measurer: Measurer) -> list[str]:
    """Return the method that was named, or else those among which to choose."""
    if method is not None:
        return list(labels_of(method))
    needs = measurer.needs
    own = measurer.own
    if own is not None and not own.is_neumann:
        raise UsageError("Give --method the function to time, as module:function.")
    if own is not None:
        names = [TUNED_DIRECT, FOR_MASKS] if needs.has_limits or not own.has_mask else [FOR_MASKS]
        taken = [name for name in names if own.takes(Method(name))]
        return taken if needs.has_limits else taken[:1]
    masked = needs.field.is_masked
    if needs.has_limits:
        return [
            name for name in lensmass.methods() if Method(name).traits.takes_masks or not masked
        ]
    return [FOR_MASKS if masked else TUNED_DIRECT]


def _require_masks_taken(labels: Sequence[str], needs: Needs) -> None:
    for label in labels:
        if needs.field.is_masked and not Method.of(label).traits.takes_masks:
            raise UsageError(f"{label} takes no mask. Choose another --method.")


def _saved_run(run: Run | str | Path, needs: Needs) -> Run:
    saved = run if isinstance(run, Run) else read_run(run)
    name = "The run" if isinstance(run, Run) else str(run)
    timed_problem = saved.settings.problem
    if timed_problem != needs.problem:
        remedy = f"Add --problem {timed_problem}" if timed_problem else "Leave --problem out"
        raise UsageError(f"{name} timed another problem. {remedy}, or leave --from out.")
    timed_field = saved.settings.field
    field = field_in(saved.settings)
    if field.same_as(needs.field) or not (field.is_masked or needs.field.is_masked):
        return saved
    if needs.field.is_masked:
        raise UsageError(
            f"{name} timed the field {timed_field}, not {needs.field.name}. Leave --from out."
        )
    raise UsageError(
        f"{name} timed a masked field. Set --mask to {timed_field}, or give a sweep of the square."
    )


def advice_from_run(run: Run, labels: Sequence[str], measurer: Measurer, retime: bool) -> Advice:
    needs = measurer.needs
    labels = [label for label in labels if run.timed(label)] or labels
    # The run's own labels carry what they stand for, unless a function was given again.
    own = {str(label): label for label in run.settings.methods}
    labels = [label if isinstance(label, NamedLabel) else own.get(label, label) for label in labels]
    models = {str(label): Model.of_run(run, label) for label in labels}
    _require_masks_taken(labels, needs)
    as_saved = [propose(model, needs) for model in models.values()]
    if not run.machine.same_hardware(this_machine()):
        warnings.warn(f"These times are from another machine ({run.machine}).", stacklevel=2)
        return advice_from(as_saved, needs)
    if not retime:
        return advice_from(as_saved, needs)

    max_error = measurer.max_error or run.settings.max_error
    measurer = replace(measurer, threads=run.settings.threads, max_error=max_error)
    try:
        require_known(labels)
        proposals = measurer.proposals(list(models.values()))
    except ValueError as error:
        warnings.warn(f"The saved times are used as they are. {error}", stacklevel=2)
        return advice_from(as_saved, needs)
    advice = advice_from(proposals, needs)
    fresh = next(proposal.model for proposal in proposals if proposal.model.label == advice.method)
    return replace(advice, drift=drift(models[advice.method], fresh))


def advice_from_scratch(labels: Sequence[str], measurer: Measurer) -> Advice:
    require_known(labels)
    for method in map(Method.of, labels):
        if not method.benchmark_traits.is_solver:
            raise UsageError(f"{method.label} is no solver. Choose another --method.")
    _require_masks_taken(labels, measurer.needs)
    models = [measurer.pilot_run(Method.of(label)) for label in labels]
    return advice_from(measurer.proposals(models), measurer.needs)


def _own_problem(label: str, asked: int | Shape | None, measurer: Measurer) -> OwnProblem:
    require_problem(label)
    timeout = measurer.timeout or timeout_for(Method.of(label), measurer.needs)
    # It is sent to a worker and copied there, so several copies must fit.
    most_bytes = lensmass.host().memory / 8
    return OwnProblem(label, [asked or _USUAL_LEAST_SIZE], most_bytes, timeout)


def _advice(
    method: str | Factory | None, measurer: Measurer, run: Run | str | Path | None, retime: bool
) -> Advice:
    needs = measurer.needs
    saved = None if run is None else _saved_run(run, needs)
    if measurer.own and needs.tolerance is not None and not measurer.own.has_truth:
        raise UsageError(f"{needs.problem} has no truth for --tolerance to measure. Give it one.")
    labels = _labels(method, measurer)
    if reading := how_the_budget_is_read(needs):  # before minutes go into the wrong question
        measurer.progress(0, Notice(reading))
    if saved is None:
        return advice_from_scratch(labels, measurer)
    return advice_from_run(saved, labels, measurer, retime)


@names_arguments({"--from": "run"})
def advise(
    size: int | Sequence[int] | str | None = None,
    method: str | Factory | None = None,
    *,
    budget: float | str | None = None,
    memory: float | str | None = None,
    tolerance: float | None = None,
    derivatives: Derivatives = "exact",
    field: float | str | None = None,
    smoothing: float | str | None = None,
    calls: int | None = None,
    mask: str | Path | ArrayLike | None = None,
    run: Run | str | Path | None = None,
    retime: bool = True,
    progress: Progress = silent,
    problem: str | Factory | None = None,
    max_error: float | str | None = None,
    timeout: float | str | None = None,
) -> Advice:
    """Choose a grid size, and a method, for this machine. It takes some seconds of timing.

    Parameters
    ----------
    size
        The least that will do: N, or ``(ny, nx)``. Sizes up to a tenth larger are considered.
    method
        A name or a factory, as in `Settings`. The default is the library's own or, if there are
        limits, whichever of its methods does best.
    budget, memory
        The most that a call may take: seconds and bytes, or text such as ``"5ms"`` and ``"2GB"``.
        Memory counts the inputs and the result.
    tolerance
        The largest error in K, or against the truth of a problem of your own.
    derivatives
        Whether ``tolerance`` is for ``"exact"`` u, or for u from ``"three-point"`` differences.
    field, smoothing
        The side of the field and the width of the map's features, on which the error depends:
        arcminutes, or text such as ``"30arcsec"``.
    calls
        Count the set-up, and this many calls. ``budget`` is still for one call.
    mask
        A name as in `Settings`, a FITS or NumPy file, or an array that is true where there is data.
    run, retime
        A sweep to start from. With ``retime=False``, nothing is timed.
    progress
        A function, as in `sweep`.
    problem, max_error, timeout
        As in `Settings`. If ``size`` is a pair, the problem's function is given pairs.

    Returns
    -------
    Advice

    Raises
    ------
    ValueError
        For a bad argument, or if no grid meets all the needs.

    Examples
    --------
    >>> lensbench.advise(121, "dct-paper", run="results/reference", retime=False).recommended
    122
    """
    _require_sensible(tolerance, calls, derivatives)
    label = None if problem is None else problem_label(problem)
    needs = Needs(
        tolerance=None if tolerance is None else float(tolerance),
        calls=None if calls is None else int(calls),
        smoothing=_relative_smoothing(field, smoothing),
        budget_seconds=parse.optional(parse.seconds, "--budget", budget),
        memory_bytes=parse.optional(parse.byte_count, "--memory", memory),
        derivatives=derivatives,
        field=field_of(mask),
        problem=None if label is None else str(label),
    )
    asked = None if size is None else _size(size, needs.sizes)
    needs = replace(needs, shape=(asked, asked) if isinstance(asked, int) else asked)
    if needs.wants_the_largest and budget is None and memory is None:
        if needs.field.own is None:
            raise UsageError(
                "Give a size such as 400, or one of --tolerance, --budget and --memory."
            )
        ny, nx = needs.field.own.shape
        needs = replace(needs, shape=(ny, nx))

    measurer = Measurer(
        needs,
        progress,
        max_error=parse.optional(
            partial(parse.error_limit, is_share=label is None), "--max-error", max_error
        ),
        timeout=parse.optional(parse.seconds, "--timeout", timeout),
    )
    if label is None:
        return _advice(method, measurer, run, retime)
    if mask is not None or field is not None or derivatives != "exact":
        raise UsageError(
            "--mask, --field, --smoothing and --derivatives describe the built-in problem. With "
            "--problem, leave them out."
        )
    with closing(_own_problem(label, asked, measurer)) as own:
        return _advice(method, replace(measurer, own=own), run, retime)
