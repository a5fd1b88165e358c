"""Builds the tables, rows and dates of which the tests' schemas are made."""

import datetime

import sqlalchemy as sa

ALL_DATES = ("deleted_at", "updated_at", "created_at")


def now():
    """Return the time as services store it: in UTC, without a zone or a fraction."""
    return datetime.datetime.now(datetime.timezone.utc).replace(
        tzinfo=None, microsecond=0
    )


def days_ago(days, since=None):
    """Return a date, or None for None, which is the age of a live row."""
    return None if days is None else (since or now()) - datetime.timedelta(days=days)


def key(name="id", type_=sa.Integer, *constraints, autoincrement=False):
    return sa.Column(
        name, type_, *constraints, primary_key=True, autoincrement=autoincrement
    )


def serial():
    return key(autoincrement=True)


def text(name, length=36, **options):
    return sa.Column(name, sa.String(length), **options)


def reference(name, target, ondelete=None, *, index=True, **options):
    """Return a column with a foreign key to ``target``, and of its type."""
    return sa.Column(
        name, sa.ForeignKey(target, ondelete=ondelete), index=index, **options
    )


def table(metadata, name, *columns, flag=sa.Integer, dates=("deleted_at",), **options):
    """Define a table that ends with a flag and dates, unless ``flag`` is None.

    ``flag`` is the type of the column ``deleted``, which takes the ``options``.
    """
    if flag is not None:
        columns += (sa.Column("deleted", flag, **options),)
        columns += tuple(sa.Column(date, sa.DateTime) for date in dates)
    # A constraint must follow the columns that it names, which may include the flag.
    items = sorted(columns, key=lambda item: not isinstance(item, sa.Column))
    return sa.Table(name, metadata, *items)


def shadow(table):
    """Define a shadow with no index but its primary key, and its columns reversed."""
    columns = (
        sa.Column(
            column.name,
            column.type.copy(),
            primary_key=column.primary_key,
            nullable=column.nullable,
            autoincrement=column.autoincrement,
        )
        for column in reversed(table.c.values())
    )
    return sa.Table(f"shadow_{table.name}", table.metadata, *columns)


def state(table, deleted_at, mark=True):
    """Return the flag and date of a row, which is live if it has no date.

    A deleted row's flag is ``mark``, converted to the column's type.
    """
    convert = table.c.deleted.type.python_type
    return {"deleted": convert(mark if deleted_at else False), "deleted_at": deleted_at}


def execute(engine, *statements):
    """Commit some statements, which may be text."""
    with engine.begin() as connection:
        for it in statements:
            connection.execute(sa.text(it) if isinstance(it, str) else it)


def insert(engine, table, rows):
    with engine.begin() as connection:
        connection.execute(table.insert(), list(rows))


def select(engine, *columns):
    with engine.connect() as connection:
        return [tuple(row) for row in connection.execute(sa.select(*columns))]


def contents(engine):
    """Return each table's rows as the driver gives them, in a form to compare."""
    quote = engine.dialect.identifier_preparer.quote
    with engine.connect() as connection:
        return {
            name: sorted(
                repr(sorted((column, _plain(value)) for column, value in row.items()))
                for row in connection.exec_driver_sql(
                    f"SELECT * FROM {quote(name)}", ()
                ).mappings()
            )
            for name in sa.inspect(connection).get_table_names()
        }


def _plain(value):
    return bytes(value) if isinstance(value, memoryview) else value
