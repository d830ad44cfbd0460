"""`python -m braidpde`."""

import gc
import sys

from ._app.main import main

# Imports make many objects that live for ever. Searching them for garbage, as they come and again
# at the exit, would be a fifth of the start of every rank.
gc.set_threshold(50_000)
status = main()
gc.freeze()
sys.exit(status)
