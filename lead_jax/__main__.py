"""`python -m lead_jax` is the `lead-jax` command."""

import sys

from lead_jax._app.cli import main

sys.exit(main())
