"""Run ``purge-manage demo``, and save what it prints as the README's picture."""

import io
import os
import pathlib
import re
import subprocess
import sys

from rich.console import Console
from rich.text import Text

PICTURE = pathlib.Path(__file__).resolve().parents[1] / "docs" / "demo.svg"


def main() -> None:
    printed = subprocess.check_output(
        [sys.executable, "-m", "purge.cmd", "demo"],
        env={**os.environ, "FORCE_COLOR": "1", "TERM": "xterm"},
        text=True,
    )
    console = Console(record=True, width=100, file=io.StringIO())
    console.print(Text.from_ansi(printed.rstrip()))
    drawing = console.export_svg(title="purge-manage demo")
    # The picture must not fetch fonts.
    PICTURE.write_text(re.sub(r"(?s)\s*@font-face \{.*?\}", "", drawing))


if __name__ == "__main__":
    main()
