"""On PYTHONPATH, this logs the files that a process and its Python children load, open and run.

It slows them down, so it is used only in a side's first run, whose times are no evidence.
"""

import os
import sys
from importlib import import_module
from types import FrameType

_MOST_EVENTS = 100_000
_seen: set[object] = set()


def _note(kind: str, what: object) -> None:
    line = ascii((kind, os.getcwd(), what))  # noqa: PTH109 (pathlib may not be loaded yet)
    if line not in _seen and len(_seen) < _MOST_EVENTS:
        _seen.add(line)
        os.write(_log, line.encode() + b"\n")


def _is_own(frame: FrameType) -> bool:
    file = frame.f_code.co_filename
    return file.startswith(_top) and "-packages/" not in file and file != __file__


def _is_the_projects_doing() -> bool:
    """Say whether the project caused an access, and not a plug-in or a library's import."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if _is_own(frame):
            return True
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return False
        frame = frame.f_back
    return False


def _note_listing(folder: object) -> None:
    """Log that a folder was listed.

    Each is noted, so that the gate can tell whether the kernel saw any more than these.
    """
    _note("list", (os.fsdecode(folder or "."), os.getpid(), len(_seen)))  # type: ignore[arg-type]


def _is_routine_listing() -> bool:
    """One that looks for modules or distributions, or that pytest makes for itself."""
    frame: FrameType | None = sys._getframe(2)  # beyond this function and the hook
    if frame is not None and "importlib" in frame.f_code.co_filename:
        return True
    while frame is not None and not _is_own(frame):
        frame = frame.f_back
    return frame is None


def _note_writing(path: object) -> None:
    is_inside = os.path.abspath(os.fsdecode(path)).startswith(_top)  # type: ignore[arg-type] # noqa: PTH100
    if is_inside and _is_the_projects_doing():
        _note("write", "")


def _note_command(words: object, folder: object, environment: object) -> None:
    if not isinstance(words, (list, tuple)):
        words = [words]
    variables = os.environ
    if hasattr(environment, "get"):
        variables = environment  # type: ignore[assignment]
    command = {
        "words": [os.fsdecode(word) for word in words],  # type: ignore[arg-type]
        "folder": os.fsdecode(folder or "."),  # type: ignore[arg-type]
        "path": variables.get("PATH", os.defpath),
        "python_path": variables.get("PYTHONPATH", ""),
    }
    _note("run", command)


def _watch(event: str, arguments: "tuple[object, ...]") -> None:
    try:
        if event == "exec":
            _note("load", getattr(arguments[0], "co_filename", ""))
        elif event == "import" and arguments[1]:
            _note("load", str(arguments[1]))
        elif event == "ctypes.dlopen" and arguments[0]:
            _note("load", str(arguments[0]))
        elif event == "open" and not isinstance(arguments[0], int):
            _note("open", os.fsdecode(arguments[0]))  # type: ignore[arg-type]
            if arguments[2] & (os.O_WRONLY | os.O_RDWR):  # type: ignore[operator]
                _note_writing(arguments[0])
        elif event in ("os.listdir", "os.scandir") and _is_routine_listing():
            _note_listing(arguments[0])
        elif event in ("os.mkdir", "sqlite3.connect"):
            _note_writing(arguments[0])
        elif event == "subprocess.Popen":
            _note_command(arguments[1], arguments[2], arguments[3])
        elif event in ("os.exec", "os.posix_spawn"):
            _note_command(arguments[1], None, arguments[2])
        elif event == "os.system":
            _note_command(["sh", "-c", arguments[0]], None, None)
    except (OSError, TypeError):  # the call itself is about to fail, or the log has been closed
        pass


def _run_the_environments_own() -> None:
    """Run the environment's own sitecustomize, which this file hides."""
    sys.path[:] = [entry for entry in sys.path if entry != os.path.dirname(__file__)]  # noqa: PTH120
    ours = sys.modules.pop(__name__)
    try:
        import_module(__name__)
    except ModuleNotFoundError:
        sys.modules[__name__] = ours


_run_the_environments_own()
if "LENSBENCH_WATCH" in os.environ:
    _log = os.open(os.environ["LENSBENCH_WATCH"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    _top = os.environ["LENSBENCH_WATCH_TOP"] + os.sep
    for _folder, _finder in sys.path_importer_cache.items():  # listed on the way to this file
        if getattr(_finder, "_path_cache", None):
            _note_listing(_folder)
    sys.addaudithook(_watch)
