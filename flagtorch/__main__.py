import sys

from flagtorch.cli import main

sys.exit(main())
