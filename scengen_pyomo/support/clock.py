"""When a long solve must stop: at a time limit, or on Ctrl-C."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Clock:
    """`limit` is in seconds from `started`."""

    limit: float = math.inf
    started: float = field(default_factory=time.monotonic)
    interrupt: threading.Event = field(default_factory=threading.Event)

    def __reduce__(self) -> tuple[type[Clock], tuple[float, float]]:
        """A worker process gets the limit. The monotonic time is the whole machine's."""
        return Clock, (0.0 if self.interrupt.is_set() else self.limit, self.started)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def left(self) -> float:
        return 0.0 if self.interrupt.is_set() else max(self.limit - self.seconds, 0.0)

    def share(self, part: float) -> Clock:
        """A clock that runs out after this part of the limit, and leaves a little of the rest."""
        return replace(self, limit=self.seconds + min(part * self.limit, 0.9 * self.left))

    @contextmanager
    def catching_ctrl_c(self) -> Iterator[None]:
        """The first Ctrl-C stops the clock, and a second one the program."""
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def stop(*_: object) -> None:
            self.interrupt.set()
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
