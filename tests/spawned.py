"""Make spawned workers take part in every job, however short, and keep a record of how it went."""

import time

import pytest

from scengen_pyomo.support import parallel
from scengen_pyomo.support.spawning import SharedJob


def eager(patch=None):
    """This process then does its first two items, and waits for a worker to do the others.

    Returns a list that gets, for each job, how many of a worker's answers were used, and why none.
    """
    patch, jobs = patch or pytest.MonkeyPatch(), []
    start, reply_for = SharedJob.start, SharedJob.reply_for

    def start_and_wait(job, count, done):
        start(job, count, done)
        deadline, last = time.monotonic() + 60, len(job._items) - 1
        while not job.refusal and time.monotonic() < deadline:
            if job._back <= job._front or (job._back <= last and not job._in_hand):
                break
            time.sleep(0.01)
        jobs.append({"used": 0, "refusal": job.refusal})
        job.record = jobs[-1]

    def counted(job, index, earlier):
        reply = reply_for(job, index, earlier)
        job.record.update(used=job.record["used"] + (reply is not None), refusal=job.refusal)
        return reply

    patch.setenv("SCENGEN_WORKERS", "spawn")
    patch.setattr(parallel, "_SECONDS_WORTH_PROCESSES", 0)
    patch.setattr(parallel, "_SECONDS_WORTH_SPAWNING", 0)
    patch.setattr(parallel, "_MOST_CORES", 3)
    patch.setattr(SharedJob, "start", start_and_wait)
    patch.setattr(SharedJob, "reply_for", counted)
    return jobs


def all_shared(jobs):
    return any(job["used"] for job in jobs) and not any(job["refusal"] for job in jobs)
