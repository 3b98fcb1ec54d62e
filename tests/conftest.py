import os
import signal

from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# A background job starts with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The tests already run on every core, and so do the commands that they start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
