"""``python -m torchwot``."""

import sys

from torchwot._cli import main

if __name__ == "__main__":
    sys.exit(main())
