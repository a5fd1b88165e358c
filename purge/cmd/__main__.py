import sys

from purge.cmd.main import main

sys.exit(main())
