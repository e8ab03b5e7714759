"""What a child process has of its parent: two pipes, a file for its stacks, and a lifeline."""

import _thread
import faulthandler
import os
import signal
import sys


class Parent:
    """Takes over the descriptors that `child.Child` put on the command line."""

    def __init__(self) -> None:
        descriptors = [int(argument) for argument in sys.argv[1:]]
        del sys.argv[1:]
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        lifeline, requests, replies, self._stacks = descriptors
        self.requests = os.fdopen(requests, "rb")
        self.replies = os.fdopen(replies, "wb")
        _die_with_parent(lifeline)
        self.record_faults()

    def record_faults(self) -> None:
        """Write the stack to the parent's file on a crash, or when it asks why we hang."""
        faulthandler.enable(self._stacks, all_threads=False)
        faulthandler.register(signal.SIGUSR1, self._stacks, all_threads=False)


def _die_with_parent(lifeline: int) -> None:
    """The parent holds the other end of this pipe, so it closes however the parent ends."""
    if sys.platform == "linux":  # the kernel's own signal needs no GIL, which a solver may hold
        import ctypes

        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG

    def watch() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    _thread.start_new_thread(watch, ())  # unknown to `threading`, so no test counts it
