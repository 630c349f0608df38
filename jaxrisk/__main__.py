"""`python -m jaxrisk` is the `jaxrisk` command."""

import sys

from jaxrisk.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
