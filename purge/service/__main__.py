import sys

from purge.service.main import program

sys.exit(program())
