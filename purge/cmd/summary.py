"""Puts a purge's report into words."""

from collections.abc import Iterator

from purge.cmd import output
from purge.cmd.text import plural
from purge.report import Report, TableReport

_ENDINGS = {
    "requested": "Stopped on request.",
    "max_runtime": "Stopped at the time limit.",
    "error": "Stopped by an error.",
}


def print_report(report: Report, format_: str) -> None:
    if format_ == "json":
        output.print_json(report.as_dict())
        return
    rows = [
        _row(name, table)
        for name, table in report.tables.items()
        if table.purged or table.held or table.undated
    ]
    if rows:
        purged = "Would purge" if report.dry_run else "Purged"
        headers = ["Table", purged, "Held", "Held by", "Undated", "Time"]
        output.print_table(headers, rows, words=("Table", "Held by"))
        output.print_line()
    output.print_line(_headline(report), "bold")
    for note in _notes(report):
        output.print_line(note)


def _row(name: str, table: TableReport) -> list[str]:
    holders = (
        holder if len(table.held_by) == 1 else f"{holder} ({count:,})"
        for holder, count in table.held_by.items()
    )
    return [
        name,
        f"{table.purged:,}",
        f"{table.held:,}" if table.held else "",
        ", ".join(holders),
        f"{table.undated:,}" if table.undated else "",
        f"{table.seconds:.1f} s",
    ]


def _headline(report: Report) -> str:
    verb = "Dry run: would purge" if report.dry_run else "Purged"
    bound = "at most " if report.upper_bound else ""
    return (
        f"{verb} {bound}{plural(report.total, 'row')} deleted up to"
        f" {report.cutoff:%Y-%m-%d %H:%M:%S} UTC"
        f" (profile {report.profile}, {report.seconds:.1f} s)."
    )


def _notes(report: Report) -> Iterator[str]:
    tables = report.tables
    if report.stopped:
        so_far = (
            "The counts are partial."
            if report.dry_run
            else "What is counted is committed."
        )
        yield f"{_ENDINGS[report.stopped]} {so_far} Run again to finish."
    if any(table.held for table in tables.values()):
        yield "Held rows stay for as long as the rows that hold them do."
    if any(table.undated for table in tables.values()):
        yield "Undated rows are flagged but have no deleted_at, so no known age."
    if limited := [name for name, table in tables.items() if table.limited]:
        yield f"More remain beyond the row limit, in: {', '.join(limited)}."
    for name, table in tables.items():
        if table.kept:
            yield f"{name}: {plural(table.kept, 'row')} kept by a rule of the profile."
        if table.reparented:
            yield f"{name}: {plural(table.reparented, 'row')} pointed at a new parent."
        if table.busy:
            keys = "; ".join(
                ",".join(f"{column}={value}" for column, value in key.items())
                for key in table.busy_keys
            )
            yield (
                f"{name}: {plural(table.busy, 'row')} left, in use by another"
                f" connection ({keys}). Run again later."
            )
        if table.skipped:
            yield f"{name} is purged only with --table {name}: {table.skipped}."
