import os

from hypothesis import settings
from launch import ENVIRONMENT

os.environ.update(ENVIRONMENT)
settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")
