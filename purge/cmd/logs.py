"""Sends logs to standard error, with no password or control character in them."""

import logging
import sys

from purge.cmd import text


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = text.without_passwords(self.format(record))
        lines = message.split("\n") if record.exc_info else [message]
        try:
            # Looked up each time, since a progress bar replaces it while it runs.
            print("\n".join(map(text.printable, lines)), file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def set_up(*, debug: bool) -> None:
    handler = _Handler()
    handler.setFormatter(
        logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("purge").setLevel(logging.DEBUG if debug else logging.INFO)
    # oslo.db logs each error before raising it. We report it once, in our words.
    logging.getLogger("oslo_db").setLevel(
        logging.WARNING if debug else logging.CRITICAL
    )
    logging.getLogger("sqlalchemy.pool").setLevel(logging.CRITICAL)
