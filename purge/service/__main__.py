import sys

from purge.service.main import main

sys.exit(main())
