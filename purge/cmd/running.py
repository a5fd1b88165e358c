"""Runs a deleting job on its databases, with progress and a way to stop."""

import argparse
import dataclasses
import logging
from collections.abc import Callable
from typing import Any

from purge.cmd import options, progress, summary, targets
from purge.cmd.config import Configuration
from purge.cmd.targets import Outcome, Target
from purge.db.request import Pacing
from purge.exception import DatabaseError
from purge.report import Report

LOG = logging.getLogger(__name__)

#: Takes an admin context, the target, and the keywords of a ``Request``.
Job = Callable[[Any, Target, dict[str, Any]], Report]


def run(
    args: argparse.Namespace,
    configuration: Configuration,
    job: Job,
    should_stop: Callable[[], bool],
    pacing: Pacing | None = None,
    *,
    with_api: bool = True,
) -> list[Outcome[Report]]:
    """Return each database's report. One that failed midway has its error too."""
    pacing = pacing or options.pacing(args, configuration)

    from oslo_context import context

    with progress.shown_side_by_side() as listener:

        def work(target: Target) -> Report:
            label = f"cell {target.cell}: " if target.cell else ""
            keywords = {
                "engine": target.engine,
                "profile": args.profile,
                "dry_run": args.dry_run,
                "should_stop": should_stop,
                "on_progress": listener(label),
                "pacing": pacing,
            }
            report = job(context.get_admin_context(), target, keywords)
            if report.stopped:
                LOG.warning("%s%s", label, summary.ending(report))
            return report

        outcomes = targets.work_on(
            args, configuration, work, pacing.workers, with_api=with_api
        )
    return [_with_what_was_committed(outcome) for outcome in outcomes]


def _with_what_was_committed(outcome: Outcome[Report]) -> Outcome[Report]:
    report = outcome.error.report if isinstance(outcome.error, DatabaseError) else None
    if not isinstance(report, Report) or not report.tables:
        return outcome
    return dataclasses.replace(outcome, value=report)
