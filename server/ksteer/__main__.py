"""`python -m ksteer` is the `ksteer` command."""

import sys

from ksteer_server.cli import main

sys.exit(main())
