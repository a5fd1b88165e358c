"""Builds each schema and each dataset once, and keeps them between invocations."""

import contextlib
import dataclasses
import json
import os
import pathlib
import shutil
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from oslo_context import context

from purge.db import api
from tools.bench import gauges, images
from tools.bench.datasets import FORMAT, Checksums, Dataset, Tables
from tools.services import installation
from tools.services.catalog import SERVICES, Service

HOME_VARIABLE = "PURGE_BENCH_DIR"
API_DATABASE = "bench_api"

_DEFAULT_HOME = pathlib.Path(__file__).resolve().parents[2] / ".bench"


@dataclasses.dataclass(frozen=True)
class Built:
    """A dataset's image, and what was noted of it before any purge."""

    dataset: Dataset
    image: pathlib.Path
    version: str
    checksums: dict[str, Checksums]
    live_keys: list[Any]
    bare_deletes: list[str]
    restored_key: str
    #: The size of the filled tables, with their indexes.
    data_bytes: int


def home() -> pathlib.Path:
    path = pathlib.Path(os.environ.get(HOME_VARIABLE) or _DEFAULT_HOME).resolve()
    path.mkdir(parents=True, exist_ok=True)
    return path


def built(dataset: Dataset) -> Built:
    service = SERVICES[dataset.shape.service]
    image = home() / f"{dataset.key}-{service.version}-{FORMAT}"
    if not image.exists():
        schema = _schema(service, dataset.backend)
        with _building(image) as draft:
            with images.making(dataset.backend, draft, schema) as url:
                notes = _fill(dataset, url)
            (draft / "notes.json").write_text(json.dumps(notes))
    return Built(dataset, image, **json.loads((image / "notes.json").read_text()))


@contextlib.contextmanager
def config_options(service: Service, url: sa.URL) -> Iterator[list[str]]:
    """Give the options that point a service's own command at a copy."""
    with installation.config_options(service, images.as_text(url)) as options:
        if service.name == "nova":
            api_url = images.as_text(url.set(database=API_DATABASE))
            with open(options[1], "a") as file:
                file.write(f"[api_database]\nconnection = {api_url}\n")
        yield options


def _schema(service: Service, backend: str) -> pathlib.Path:
    image = home() / f"schema-{service.name}-{backend}-{service.version}"
    if not image.exists():
        with _building(image) as draft, images.making(backend, draft) as url:
            installation.migrate(service, images.as_text(url))
            if service.name == "nova":
                # nova-manage archives nothing without its API database.
                images.create_database(url, API_DATABASE)
                with config_options(service, url) as options:
                    sync = *options[:2], "api_db", "sync"
                    installation.manage(service, images.as_text(url), *sync)
    return image


@contextlib.contextmanager
def _building(image: pathlib.Path) -> Iterator[pathlib.Path]:
    """Give a place to build in, so that only a finished image gets its name."""
    print(f"Building {image.name}", flush=True)
    started = time.monotonic()
    workplace = pathlib.Path(tempfile.mkdtemp(prefix="unfinished-", dir=home()))
    try:
        yield workplace / "image"
        if not image.exists():
            (workplace / "image").rename(image)
    finally:
        shutil.rmtree(workplace)
    print(f"  built in {time.monotonic() - started:.0f} s", flush=True)


def _fill(dataset: Dataset, url: sa.URL) -> dict[str, Any]:
    mysql = dataset.backend != "postgresql"
    with images.connected(url) as connection:
        tables = Tables(dataset, connection)
        # Parents come first, so checking the keys would only cost time.
        connection.exec_driver_sql(
            "SET foreign_key_checks = 0"
            if mysql
            else "SET session_replication_role = replica"
        )
        names = [rows.table for rows in dataset.shape.rows]
        for name in names:
            # Some migrations leave a row of their own, such as Cinder's default type.
            connection.execute(tables[name].delete())
        for rows in dataset.shape.rows:
            tables.fill(rows)
        if dataset.indexed:
            api.create_indexes(context.get_admin_context(), engine=_engine(url))
        for name in names if dataset.date_index else ():
            sa.Index(f"{name}_deleted_at", tables[name].c.deleted_at).create(connection)
        connection.exec_driver_sql(
            f"ANALYZE TABLE {', '.join(names)}" if mysql else "VACUUM (FREEZE, ANALYZE)"
        )
        version = connection.dialect.server_version_info or ()
        sets = "all", "stay", "go", "none", "restored"
        return {
            "version": ".".join(map(str, version[:3])),
            "checksums": {it: tables.checksums(it) for it in sets},
            "live_keys": tables.live_keys(),
            "bare_deletes": tables.bare_deletes(),
            "restored_key": tables.restored_key(),
            "data_bytes": sum(gauges.data_bytes(connection, name) for name in names),
        }


def _engine(url: sa.URL) -> sa.Engine:
    return sa.create_engine(url, poolclass=sa.NullPool)
