"""``python -m sfr_ros`` is the ``sfr`` command."""

import sys

from sfr_ros.cli.main import main

sys.exit(main())
