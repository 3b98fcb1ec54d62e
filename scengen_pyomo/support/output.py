"""Keeping what solvers and libraries print away from the user's standard output."""

import io
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import TextIO


@contextmanager
def output_sent_to(descriptor: int, stream: TextIO) -> Iterator[None]:
    """Redirect standard output, also what solvers print from C, past `sys.stdout`."""
    with ExitStack() as stack:
        with suppress(AttributeError, OSError):  # The process may have no standard output.
            sys.stdout.flush()
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            stack.callback(sys.stdout.flush)
            os.dup2(descriptor, 1)
        with redirect_stdout(stream):
            yield


@contextmanager
def hushed() -> Iterator[None]:
    """Drop what mpi-sppy prints and what it and Pyomo log. Failures are reported by us."""
    loggers = [logging.getLogger(name) for name in ("pyomo", "mpisppy")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with open(os.devnull, "w") as nowhere, output_sent_to(nowhere.fileno(), io.StringIO()):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
