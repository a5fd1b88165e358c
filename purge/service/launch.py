"""Puts a node together from its configuration, and runs it."""

import argparse
import dataclasses
import logging.handlers
import os
import re
import threading

import sqlalchemy as sa
from oslo_context.context import RequestContext
from oslo_service import service

from purge.cmd import options as command_options
from purge.cmd import targets
from purge.cmd.config import Configuration
from purge.exception import InvalidInput
from purge.service import logs, options, plugins, rpc, settings
from purge.service.central import Central
from purge.service.coordination import Coordinator, ToozCoordinator
from purge.service.figures import Figures
from purge.service.node import Node
from purge.service.storage import Storage

# Two tasks, and a call from elsewhere. The pool opens more when it must.
_CALLS_AT_ONCE = 3
_EARLY_WARNINGS = 1000


def run(args: argparse.Namespace) -> None:
    """Serve until a signal ends the process."""
    # The log is set up last, so that a refusal is one line. Warnings wait for it.
    early = logging.handlers.BufferingHandler(_EARLY_WARNINGS)
    early.setLevel(logging.WARNING)
    logging.getLogger("purge").addHandler(early)
    configuration = Configuration(args.config)
    conf = _settings(configuration, debug=args.debug)
    own = conf[options.SECTION]
    tasks = plugins.configured(configuration, conf)
    pacing = command_options.pacing(args, configuration)
    figures = Figures(own.metrics_file)
    # oslo.messaging has a default broker, which nobody asked us to use.
    has_broker = settings.given(configuration, "DEFAULT", "transport_url")
    transport = rpc.transport(conf) if has_broker else None
    stopping = threading.Event()

    connections = _CALLS_AT_ONCE * pacing.workers
    with targets.opened(args.connection, configuration, connections) as target:
        storage = Storage(
            profile=args.profile or own.profile,
            should_stop=stopping.is_set,
            engine=target.engine,
            api_engine=target.cloud.api_engine if target.cloud else None,
            cell_id=target.cloud.cell_id if target.cloud else None,
            **dataclasses.asdict(pacing),
        )
        topic = own.topic or _topic(target.engine.url)
        url = conf.coordination.backend_url
        coordinator = ToozCoordinator(url, topic) if url else Coordinator()
        central = Central(storage, conf, coordinator)
        for task in tasks.values():
            try:
                task.check(RequestContext(is_admin=True), storage.rehearsal())
            except InvalidInput as error:
                raise InvalidInput(f"for [{task.section}], {error}") from error
        node = Node(tasks, central, coordinator, figures, stopping, transport, topic)
        launcher = service.ProcessLauncher(conf, restart_method="mutate", no_fork=True)
        logs.set_up(conf)
        logging.getLogger("purge").removeHandler(early)
        for record in early.buffer:
            logging.root.handle(record)
        launcher.launch_service(node)
        launcher.wait()


def _settings(configuration: Configuration, *, debug: bool) -> settings.Settings:
    conf = settings.Settings(configuration)
    logs.register_options(conf)
    conf.load()
    if debug:
        conf.set_override("debug", True)
    known = [opt.dest for opt in options.SERVICE]
    settings.require_known(configuration, options.SECTION, known)
    conf.register_opts(options.SERVICE, options.SECTION)
    conf.register_opts(options.COORDINATION, "coordination")
    return conf


def _topic(url: sa.URL) -> str:
    # Else a node could serve, on its own database, a call that was meant for another.
    name = os.path.basename(url.database or "")
    return "purge." + re.sub(r"[^\w-]", "_", name, flags=re.ASCII)
