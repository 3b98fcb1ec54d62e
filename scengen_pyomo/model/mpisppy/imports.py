"""Importing mpi-sppy without its printing and its log files, and without a working MPI."""

from __future__ import annotations

import sys
from functools import cache, partial
from importlib import import_module
from typing import Any

from ...support.output import IMPORT_STEPS, muted
from ...support.threads import ForkSafeLock

_import_lock = ForkSafeLock()


class _MissingMpi:
    """mpi-sppy runs serially after an ImportError, but mpi4py without MPI raises another error."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        if name == "mpi4py.MPI":
            raise ImportError("mpi4py finds no MPI library")


@cache
def sppy(module: str) -> Any:
    """Import `mpisppy.<module>`."""
    with _import_lock, muted():
        try:
            import_module("mpisppy")
        except RuntimeError:
            sys.meta_path.insert(0, _MissingMpi)
            try:
                import_module("mpisppy")
            finally:
                sys.meta_path.remove(_MissingMpi)
        log: Any = import_module("mpisppy.log")
        open_log, log.setup_logger = log.setup_logger, lambda *args, **kwargs: None
        try:
            imported = import_module(f"mpisppy.{module}")
        finally:
            log.setup_logger = open_log
    IMPORT_STEPS.append(partial(sppy, module))
    return imported
