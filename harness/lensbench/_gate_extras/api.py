"""`check`, for a pytest suite, for solvers, or for both."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from lensbench._gate.check import check_with
from lensbench._gate.comparison import Solvers
from lensbench._gate.settings import GateSettings, given_options
from lensbench._gate.verdicts import Check
from lensbench._output.errors import names_arguments
from lensbench._output.progress import Progress, silent


def solvers_of(settings: GateSettings) -> Solvers | None:
    """Return the solvers that a check is asked to compare, if any."""
    if not settings.has_factories:
        return None
    # Only now, since they bring NumPy and numba, which a suite has no use for.
    from .factories import dry_run_solvers, modules_of

    return Solvers(modules_of(settings), dry_run_solvers)


@names_arguments({"-k": "keyword"})
def check(
    base: str | Path | None = None,
    head: str | Path | None = None,
    *,
    pytest: str | Iterable[str] = (),
    keyword: str | None = None,
    pytest_args: Iterable[str] = (),
    methods: str | Iterable[str] = (),
    sizes: str | Iterable[int] = (),
    field: str | None = None,
    only: str | Iterable[str] = (),
    shard: str | None = None,
    always_time: bool | None = None,
    accept: str | Iterable[str] = (),
    threshold: float | str | None = None,
    thresholds: Mapping[str, float | str] | None = None,
    memory: bool | None = None,
    python: str | Path | None = None,
    base_python: str | Path | None = None,
    install: str | None = None,
    threads: int | None = None,
    one_at_a_time: bool | None = None,
    build: bool | None = None,
    isolate: bool | None = None,
    max_pairs: int | None = None,
    max_time: float | str | None = None,
    timeout: float | str | None = None,
    paths_ignore: str | Iterable[str] = (),
    progress: Progress = silent,
) -> Check:
    """Time two versions of a project against each other.

    Each option is that of ``lensbench check`` with the same name. One that is not given comes from
    ``[tool.lensbench]`` in head's pyproject.toml, or has the command's default.

    Parameters
    ----------
    base, head
        Git revisions or folders. By default, the main branch and the working tree.
    pytest, keyword, pytest_args
        The files or folders of a suite, pytest's ``-k``, and any other arguments for pytest.
    methods, sizes, field
        Methods of the library or ``package.module:factory``, and the cases to run them on.
    only, accept
        Patterns for the cases to run, and for those that may be slower, renamed or gone.
    shard
        One part of the cases, such as ``"2/4"``.
    always_time
        Time the sides even if only documentation has changed.
    threshold, thresholds
        The slowdown that counts as a regression, such as ``"5%"``, and others by pattern.
    memory
        Compare a suite's peak memory too.
    python, base_python, install
        The environment, another for base, and a command that installs a side in a fresh one.
    threads, one_at_a_time, build, isolate
        How the sides are run.
    max_pairs, max_time, timeout
        Limits on the pairs for one case, on the whole check and on any one step.
    paths_ignore
        Patterns for further paths, beside documentation, whose change alone needs no timing.
    progress
        Called with the share that is done, and with what is being done.

    Returns
    -------
    Check
        What ``--json`` prints, as records. Its ``status`` is the command's exit status. After
        Ctrl-C it has what was found so far.

    Raises
    ------
    ValueError
        If an option is bad, or if a side or the suite cannot be found.

    Examples
    --------
    >>> result = lensbench.check("main", pytest="tests/benchmarks")
    >>> [finding.case for finding in result.cases if finding.verdict != "pass"]
    []
    """
    return check_with(given_options(locals()), head, solvers_of, progress)
