"""``python -m hdsa_dolfinx`` is the ``hdsa`` command."""

import sys

from hdsa_dolfinx.cli import main

sys.exit(main())
