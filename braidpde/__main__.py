"""`python -m braidpde`."""

import sys

from ._app.main import main

sys.exit(main())
