import os
import signal

from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# A background job starts with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The tests already run on every core, and so do the commands that they start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_sessionstart(session):
    """Compile our simplex method once for all processes. Small jobs would leave it to HiGHS."""
    if not hasattr(session.config, "workerinput"):
        from helpers import demands, newsvendor

        import scengen_pyomo as sg

        sg.solve(newsvendor(), demands(20_000), "lshaped")
