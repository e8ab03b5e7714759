"""The command line. Each command parses, calls and prints, and imports only when it runs."""

import io
import os
import re
import signal
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from lensbench._output.errors import UsageError, command_wording

from . import benchmark, gate, paper, reconstruct, simulate
from .help import GroupedCommands, GroupedOptions

app = typer.Typer(
    cls=GroupedCommands,
    help="Solve the weak-lensing Neumann problem, and measure the solvers.",
    epilog="Exit status: 0 success, 1 a regression or a wrong result, 2 bad usage, bad input or "
    "a run that could not be made, 3 too noisy to tell, 130 interrupted.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS = (
    paper.paper,
    benchmark.sweep,
    benchmark.peers,
    benchmark.plot,
    benchmark.report,
    gate.check,
    gate.history,
    gate.compare,
    gate.export,
    benchmark.advise,
    simulate.simulate,
    simulate.ensemble,
    reconstruct.reconstruct,
)
for _command in _COMMANDS:
    app.command(cls=GroupedOptions)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"lensbench {version('lensbench')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    from lensbench._output.progress import warn

    warn(str(message))


def _is_bad_usage(error: Exception) -> bool:
    library = sys.modules.get("lensmass")  # it is slow to import, and can raise nothing before
    is_from_library = library is not None and isinstance(error, library.LensmassError)
    return is_from_library or isinstance(error, UsageError)


def _lacking_dependency(error: ModuleNotFoundError) -> str | None:
    """Return the package that could not be imported, if a full installation would have it."""
    from importlib.metadata import requires

    package = (error.name or "").partition(".")[0]
    required = (line for line in requires("lensbench") or () if "extra" not in line)
    return package if any(re.match(rf"{re.escape(package)}\b", line) for line in required) else None


def _restore_library_path() -> None:
    """The Action's own Python needs a library path, which the project's Python must not get."""
    job_path = os.environ.pop("LENSBENCH_JOB_LIBRARY_PATH", None)
    if job_path:
        os.environ["LD_LIBRARY_PATH"] = job_path
    elif job_path is not None:
        os.environ.pop("LD_LIBRARY_PATH", None)


def _explain(error: Exception) -> str:
    if _is_bad_usage(error):
        return command_wording(error)
    if isinstance(error, ModuleNotFoundError) and (package := _lacking_dependency(error)):
        return (
            f"This needs {package}, which the light installation leaves out. Install lensbench "
            "again without --no-deps, as in: pip install PATH-TO-LENSBENCH"
        )
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space."
    if isinstance(error, MemoryError):
        return "Out of memory. Use a smaller grid."
    return f"{type(error).__name__}: {error}. Set LENSBENCH_DEBUG=1 for a traceback to report."


class _PipeSafeStream:
    """An output stream that ignores a broken pipe.

    The reader may leave, as head does. That must cost no file and no verdict.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            with Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Whatever goes wrong is one message and status 2, since 1 is a verdict."""
    _restore_library_path()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name need not fit the locale
    # A CI job is cancelled with SIGTERM, which should clean up as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    out: Any = _PipeSafeStream(sys.stdout)
    err: Any = _PipeSafeStream(sys.stderr)
    try:
        with warnings.catch_warnings(), redirect_stdout(out), redirect_stderr(err):
            warnings.showwarning = _show_warning
            app(arguments, prog_name="lensbench")
    except Exception as error:
        if os.environ.get("LENSBENCH_DEBUG"):
            raise
        from lensbench._output.tables import printable

        print(f"Error: {printable(_explain(error))}", file=err)
        sys.exit(2)
    finally:
        signal.signal(signal.SIGTERM, previous)
