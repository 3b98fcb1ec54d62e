"""Time and memory, for the benchmarks."""

import os
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import psutil


def fastest(work: Callable[[], Any], repeats: int = 5) -> float:
    """The least seconds of several runs, after one that loads the compiled code."""
    work()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def cpu_seconds() -> float:
    """Of this process, and of the workers that it has ended."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def watched(command: Sequence[str], **options: Any) -> tuple[str, float, float]:
    """A command's short output, its seconds, and the peak megabytes of all its processes."""
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.PIPE, text=True, **options)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        time.sleep(0.03)
    if process.returncode:
        raise SystemExit(f"{command} failed.")
    return process.stdout.read(), time.perf_counter() - started, peak / 1e6
