"""Importing and running mpi-sppy and Pyomo without their noise and stray files."""

from __future__ import annotations

import importlib
import io
import sys
from contextlib import redirect_stdout
from functools import cache
from typing import Any


@cache
def sppy(module: str) -> Any:
    """Import `mpisppy.<module>`, which would otherwise print and open log files."""
    try:
        importlib.import_module("mpi4py.MPI")
    except (ImportError, RuntimeError):
        # mpi-sppy runs serially without mpi4py, but fails on an mpi4py that finds no MPI.
        sys.modules["mpi4py.MPI"] = None  # type: ignore[assignment]
    with redirect_stdout(io.StringIO()):
        importlib.import_module("mpisppy")
    log: Any = importlib.import_module("mpisppy.log")
    open_log, log.setup_logger = log.setup_logger, lambda *args, **kwargs: None
    try:
        return importlib.import_module(f"mpisppy.{module}")
    finally:
        log.setup_logger = open_log
