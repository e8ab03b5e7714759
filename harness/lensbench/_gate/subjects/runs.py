"""One run of pytest in one side's checkout, and one visit to a test in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Concatenate

from lensbench._gate.decision import Measure
from lensbench._gate.plugin.messages import Closed, Collected, Ended, Outcome, Ready, Start
from lensbench._gate.plugin.targets import Target
from lensbench._gate.sameness import Witness
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.checkouts import Checkout
from lensbench._gate.sides.launch import Launcher
from lensbench._gate.sides.roles import Both, Role, SideError
from lensbench._gate.verdicts import Metrics
from lensbench._timing.child import Arguments, Child, Result
from lensbench._timing.clock import Sample
from lensbench._timing.failures import HangError, WorkerError
from lensbench._timing.guard import Audit
from lensbench._timing.serve import Call
from lensbench._timing.tracing import FunctionTime

from .provenance import Watch

_PROGRAM = "_lensbench._gate.plugin.start"
_GRACE = 3.0  # seconds, for the fixtures of an interrupted run to finish


@dataclass(frozen=True, eq=False)
class Edition:
    """A `Source`: the suite at ``paths`` as one side has it, in a checkout of each side's code."""

    launcher: Launcher
    settings: GateSettings
    checkouts: Both[Checkout]
    paths: Sequence[str]
    witness: Witness
    layouts = 1

    @property
    def tops(self) -> Both[Path]:
        return Both(*(checkout.top for checkout in self.checkouts))

    def present(self, role: Role) -> list[str]:
        place = self.checkouts[role].place
        return [path for path in self.paths if (place / path.partition("::")[0]).exists()]

    def has(self, role: Role) -> bool:
        return bool(self.present(role))

    def start(self, role: Role, pair: int | None, files: Sequence[str] = ()) -> "PytestRun":
        checkout = self.checkouts[role]
        arguments = [f"./{path}" for path in self.present(role)]
        if self.settings.keyword:
            arguments.append(f"-k={self.settings.keyword}")
        arguments += map(checkout.moved, self.settings.pytest_args)
        # Both sides of a pair have the same hashes, and the next pair has others.
        variables = {"PYTHONHASHSEED": str((pair or 0) + 1)} | checkout.variables
        watch = None
        if pair is None:
            watch = Watch(self.launcher, role, checkout.top, checkout.scope, self.witness)
            variables = watch.added_to(variables)
        start = Start(checkout.scope, str(checkout.top), arguments, frozenset(files), bool(watch))
        return PytestRun(self.launcher, checkout, variables, start, watch)


class PytestRun:
    """A `Runner` for a suite. With a ``watch``, it accounts for all the files that it uses."""

    def __init__(
        self,
        launcher: Launcher,
        checkout: Checkout,
        variables: dict[str, str],
        start: Start,
        watch: Watch | None,
    ) -> None:
        self._role = checkout.role
        self._start = start
        self._watch = watch
        self._audit = Audit()
        log = launcher.logs[checkout.role]
        self._child = Child(
            checkout.python, _PROGRAM, variables, launcher.patience, checkout.place, log
        )
        self.child: Child | None = self._child
        self.is_alive = True
        self.has_hung = False

    def _reply_to(self, request: object) -> Any:
        try:
            reply = self._child.ask(request)
        except WorkerError as error:
            self.is_alive = False
            self.has_hung = isinstance(error, HangError)
            if self._child.has_exited:  # and was not killed, so pytest may have said why
                error = WorkerError("died", f"{error} {self._last_words()}".strip())
            raise SideError.of(self._role, error) from None
        if isinstance(reply, Closed):
            self.is_alive = False
            self._audit = reply.audit
        return reply

    def ask(self, request: object) -> Any:
        """Raises `SideError` if the process crashes, hangs or stops."""
        reply = self._reply_to(request)
        if isinstance(reply, Closed):
            words = reply.cause or self._last_words()
            raise SideError(self._role, f"pytest stopped with status {reply.status}: {words}")
        return reply

    def _last_words(self) -> str:
        """The lines of pytest's output that say what went wrong."""
        self._child.close(_GRACE)
        tail = self._child.last_output[-4000:]
        lines = [line.strip(" =!_") for line in tail.splitlines() if line.strip(" =!_")]
        errors = [line for line in lines if "error" in line.lower() and "usage:" not in line]
        return " ".join((errors or lines)[-2:])

    def collect(self) -> Collected:
        collected: Collected = self.ask(self._start)
        return collected

    def plan(self, names: Sequence[str]) -> None:
        self.ask(list(names))

    def visit(self, name: str) -> "_TestVisit":
        return _TestVisit(self)

    def finish(self, trouble: str = "") -> None:
        if self.is_alive:
            self._reply_to(None)  # pytest runs its closing hooks
        if self._watch is not None:
            self._watch.account(self._audit, trouble)

    def close(self) -> None:
        if self.is_alive:
            self._child.interrupt()
        self._child.close(_GRACE)


class _TestVisit:
    """A `Visit` that runs the next test of the plan up to its benchmark, if it gets so far."""

    def __init__(self, run: PytestRun) -> None:
        self._run = run
        self._ended: Ended | None = None
        ready: Ready | None = self._ask(None)
        self.rounds = None if ready is None else ready.rounds
        self.starts: dict[Measure, float] = {}
        self.metrics = Metrics()

    def _ask(self, request: Call | None) -> Any:
        if self._ended is not None:
            return None
        try:
            reply = self._run.ask(request)
        except SideError as error:
            reply = Ended(Outcome.RAISED, error.reason)
        if isinstance(reply, Ended):
            self._ended = reply
            return None
        return reply

    def _call(
        self,
        method: Callable[Concatenate[Target, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result | None:
        result: Result | None = self._ask(Call(method.__name__, arguments, keywords))
        return result

    def time(self, loops: int, warm: bool = False) -> Sample | None:
        return self._call(Target.time, loops, warm)

    def profile(self, loops: int) -> list[FunctionTime] | None:
        return self._call(Target.profile, loops)

    def weigh(self) -> int | None:
        return self._call(Target.weigh)

    def leave(self) -> Ended:
        self._ask(None)
        assert self._ended is not None
        return self._ended
