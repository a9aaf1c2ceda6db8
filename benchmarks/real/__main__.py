"""Run as `python -m benchmarks.real [names]`."""

import sys

from .command import main

sys.exit(main())
