"""One run of pytest in one side's checkout, and one visit to a test in it."""

import os
import pickle
import tempfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lensbench._gate.plugin import messages as said
from lensbench._gate.plugin.messages import Ended, Outcome
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.checkouts import Checkout
from lensbench._gate.sides.git import REPOSITORY_VARIABLES
from lensbench._gate.sides.launch import Launcher
from lensbench._gate.sides.roles import SideError
from lensbench._timing.child import HARNESS, Child
from lensbench._timing.clock import Sample
from lensbench._timing.failures import WorkerError
from lensbench._timing.guard import Audit
from lensbench._timing.worker import thread_counts

WATCHER = HARNESS / "_gate/plugin/watcher"
_PROGRAM = "_lensbench._gate.plugin.start"
_NOT_INHERITED = (*REPOSITORY_VARIABLES, "PYTEST_XDIST_WORKER", "PYTEST_CURRENT_TEST")
_GRACE = 3.0  # seconds, for the fixtures of an interrupted run to finish


class PytestRun:
    """Any method but `close` raises `SideError` if the process crashes, hangs or stops."""

    def __init__(self, checkout: Checkout, child: Child, output: Any) -> None:
        self.role = checkout.role
        self.child = child
        self.is_alive = True
        self.has_hung = False
        self._output = output

    def send(self, request: said.Request) -> None:
        with suppress(OSError, ValueError):  # the missing reply will tell
            said.send(self.child.requests, request)

    def _next_reply(self) -> Any:
        try:
            try:
                self.child.await_reply()
                return said.receive(self.child.replies)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                message = str(self.child.crash())
                if "exit status" in message:  # and not a signal, so pytest may have said why
                    message += f" {self._last_words()}"
                raise WorkerError("died", message.strip()) from None
        except WorkerError as error:
            self.is_alive = False
            blamed = SideError.of(self.role, error)
            self.has_hung = blamed.is_hang
            raise blamed from None

    def receive(self) -> Any:
        reply = self._next_reply()
        if isinstance(reply, said.Closed):
            self.is_alive = False
            raise PytestStoppedError(self, reply, self._last_words())
        return reply

    def _last_words(self) -> str:
        """The lines of pytest's output that say what went wrong."""
        size = os.fstat(self._output.fileno()).st_size
        tail = os.pread(self._output.fileno(), 4000, max(0, size - 4000)).decode(errors="replace")
        lines = [line.strip(" =!_") for line in tail.splitlines() if line.strip(" =!_")]
        errors = [line for line in lines if "error" in line.lower() and "usage:" not in line]
        return " ".join((errors or lines)[-2:])

    def plan(self, names: Sequence[str], whole: Collection[str]) -> None:
        self.send(said.Plan(list(names), frozenset(whole)))
        self.receive()

    def finish(self, audit: bool) -> Audit:
        """Let pytest run its closing hooks. Every test of the plan must have been visited."""
        self.send(said.Finish(audit))
        closed: said.Closed = self._next_reply()
        self.is_alive = False
        return closed.audit

    def close(self) -> None:
        if self.is_alive:
            self.child.interrupt()
        self.child.close(_GRACE)
        self._output.close()


class PytestStoppedError(SideError):
    """pytest ended in good order, but before the gate had finished with it."""

    def __init__(self, run: PytestRun, closed: said.Closed, words: str) -> None:
        super().__init__(run.role, f"pytest stopped with status {closed.status}: {words}")
        self.audit = closed.audit


@dataclass(frozen=True)
class Runs:
    """Starts pytest on the suite at ``paths``."""

    launcher: Launcher
    settings: GateSettings
    paths: Sequence[str]

    def _moved(self, text: str, checkout: Checkout) -> str:
        """Point a path in the user's tree at the checkout, if that has it too."""
        head = self.launcher.sides.head
        before, top, inner = text.partition(str(head.repository or head.top))
        is_inside = top and inner[:1] in ("", "/")
        if is_inside and Path(f"{checkout.top}{inner}").exists():
            return f"{before}{checkout.top}{inner}"
        return text

    def _environment(self, checkout: Checkout, seed: int, log: Path | None) -> dict[str, str]:
        """The user's own, as far as it can be."""
        variables = {name: text for name, text in os.environ.items() if name not in _NOT_INHERITED}
        variables |= self.launcher.variables()
        variables["PWD"] = str(checkout.place)
        variables.setdefault("PYTHONHASHSEED", str(seed))  # the same for both sides of a pair
        if self.settings.threads is not None:
            variables |= thread_counts(self.settings.threads)
        entries = filter(None, variables.get("PYTHONPATH", "").split(os.pathsep))
        paths = [self._moved(str(Path(entry).resolve()), checkout) for entry in entries]
        if log is not None:
            variables["LENSBENCH_WATCH"] = str(log)
            paths.insert(0, str(WATCHER))
        variables["PYTHONPATH"] = os.pathsep.join(paths)
        return variables

    def present(self, checkout: Checkout) -> list[str]:
        return [path for path in self.paths if (checkout.place / path.partition("::")[0]).exists()]

    def start(
        self,
        checkout: Checkout,
        pair: int = 0,
        files: Collection[str] | None = None,
        log: Path | None = None,
    ) -> PytestRun:
        """Its first reply is what it has collected. With a ``log``, its files are watched."""
        arguments = [f"./{path}" for path in self.present(checkout)]
        if self.settings.keyword:
            arguments.append(f"-k={self.settings.keyword}")
        arguments += [self._moved(word, checkout) for word in self.settings.pytest_args]
        output = tempfile.TemporaryFile()  # noqa: SIM115 (the run closes it)
        child = Child(
            self.launcher.prepared[checkout.role].python,
            _PROGRAM,
            self._environment(checkout, pair + 1, log),
            self.launcher.patience,
            checkout.place,
            output,
        )
        run = PytestRun(checkout, child, output)
        scope = self.launcher.scope(checkout.role, checkout.top)
        wanted = None
        if files is not None:
            wanted = frozenset(files)
        run.send(said.Start(scope, str(checkout.top), arguments, wanted))
        return run


class Visit:
    """Runs the next test of the plan up to its benchmark, if it gets so far.

    Nothing here raises: a crash is one more way for a test to end.
    """

    def __init__(self, run: PytestRun) -> None:
        self._run = run
        self._ended: Ended | None = None
        self.ready: said.Ready | None = self.ask(said.Enter())

    def send(self, request: said.Request) -> None:
        if self._ended is None:
            self._run.send(request)

    def receive(self) -> Any:
        """Return None if the test has ended, or has no rounds left."""
        if self._ended is not None:
            return None
        try:
            reply = self._run.receive()
        except SideError as error:
            reply = Ended(Outcome.RAISED, error.reason)
        if isinstance(reply, Ended):
            self._ended = reply
        if isinstance(reply, Ended | said.Done):
            return None
        return reply

    def ask(self, request: said.Request) -> Any:
        self.send(request)
        return self.receive()

    def sample(self, loops: int) -> Sample | None:
        timed: said.Timed | None = self.ask(said.Time(loops))
        if timed is None:
            return None
        return timed.sample

    def leave(self) -> Ended:
        self.ask(said.Leave())
        assert self._ended is not None
        return self._ended
