import sys

from nsbfgs.cli import main

sys.exit(main())
