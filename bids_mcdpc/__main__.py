"""``python -m bids_mcdpc`` is the command ``bids-mcdpc``."""

import sys

from bids_mcdpc.cli.run import main

sys.exit(main())
