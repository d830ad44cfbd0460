import os

from hypothesis import settings
from launch import ENVIRONMENT

os.environ.update(ENVIRONMENT)
settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Give each worker its own cores, or a rank that yields waits out another test's time slice."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        worker, workers = int(config.workerinput["workerid"][2:]), config.workerinput["workercount"]
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[worker % workers :: workers] or cores)
