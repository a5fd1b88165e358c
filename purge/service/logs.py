"""Sets up oslo.log, and keeps passwords and control characters out of its lines."""

import logging

from oslo_config import cfg
from oslo_log import log

from purge.cmd import text
from purge.exception import InvalidInput
from purge.service.settings import PROJECT

# oslo.db and the pool log each error before raising it. We report it once.
_QUIET = ["oslo_db=CRITICAL", "sqlalchemy.pool=CRITICAL"]
_DESTINATIONS = ("log_file", "log_dir", "use_syslog", "use_journal")


class _Masking(logging.Formatter):
    def __init__(self, inner: logging.Formatter | None) -> None:
        super().__init__()
        self._inner = inner or logging.Formatter()

    def format(self, record: logging.LogRecord) -> str:
        message = text.without_passwords(self._inner.format(record))
        lines = message.split("\n") if record.exc_info else [message]
        return "\n".join(map(text.printable, lines))


def register_options(conf: cfg.ConfigOpts) -> None:
    log.register_options(conf)
    conf.set_default("default_log_levels", [*log.get_default_log_levels(), *_QUIET])


def set_up(conf: cfg.ConfigOpts) -> None:
    conf.set_default("use_stderr", not any(conf[name] for name in _DESTINATIONS))
    try:
        log.setup(conf, PROJECT)
    except (OSError, ValueError, log.LogConfigError) as error:
        raise InvalidInput(
            f"logging cannot be set up ({error}); correct the log options in [DEFAULT]"
        ) from None
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    for handler in {it for logger in loggers for it in getattr(logger, "handlers", ())}:
        handler.setFormatter(_Masking(handler.formatter))
    # Running as one process is what we asked for, and no cause for a warning.
    logging.getLogger("oslo_service.backend._threading.service").addFilter(
        lambda record: not str(record.msg).startswith("no_fork=True")
    )
