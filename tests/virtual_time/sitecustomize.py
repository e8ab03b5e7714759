"""On PYTHONPATH, this gives a worker process a fake clock that only ``time.spend`` moves."""

import sys
import time

now = [0.0]


def read():
    return now[0]


def spend(seconds):
    now[0] += seconds


PROGRAMS = ("lensbench._timing.serve", "lensbench._gate.plugin.start")
if any(program in word for program in PROGRAMS for word in sys.orig_argv):
    time.perf_counter = time.process_time = time.thread_time = read
    time.spend = spend
