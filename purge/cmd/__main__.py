import sys

from purge.cmd.main import program

sys.exit(program())
