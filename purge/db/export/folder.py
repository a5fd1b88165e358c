"""An export's folder and its manifest."""

import contextlib
import errno
import json
import os
import pathlib
import tempfile
import urllib.parse

from purge.exception import DatabaseError, InvalidInput, PurgeError

FORMAT = "db-purge-export"
VERSION = 1
#: The version of an export that has rows of Nova's API database.
VERSION_WITH_API_ROWS = 2
MANIFEST = "manifest.json"
SUFFIX = ".jsonl.gz"
#: The export, within another, of the orphans of Nova's API database.
API_ORPHANS = "api"

_CELL = "cell-"
_LARGEST_MANIFEST = 2**16
_OF_THE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def path_of(given: object) -> pathlib.Path:
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    # An unset shell variable must not come to mean the current folder.
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InvalidInput(f"the export folder must be a path, not {repr(given)[:60]}")
    return pathlib.Path(text).absolute()


def of_cell(uuid: str) -> str:
    """Return the name of a cell's own folder, in a run over all cells."""
    return _CELL + urllib.parse.quote(uuid, safe="")


def is_export(folder: pathlib.Path) -> bool:
    return os.path.exists(folder / MANIFEST)


def is_of_one_database(folder: pathlib.Path) -> bool:
    """Tell whether a folder is an export that has nothing for Nova's API database."""
    with contextlib.suppress(OSError, InvalidInput):
        return _version(folder) == VERSION and not is_export(folder / API_ORPHANS)
    return False


def check_writable(folder: pathlib.Path) -> None:
    """Refuse a folder that a run could not export into. Nothing is written."""
    try:
        nearest = next(it for it in (folder, *folder.parents) if os.path.lexists(it))
        if not nearest.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, f"{nearest} is not a folder")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, f"{nearest} is not writable")
        if os.path.lexists(folder / MANIFEST):
            _version(folder)
    except OSError as error:
        raise _unusable(folder, error) from error


def prepare(folder: pathlib.Path) -> None:
    """Make the folder and its manifest, unless they are there. Runs may race."""
    try:
        for path in reversed((folder, *folder.parents)):
            if not path.exists():
                path.mkdir(0o700, exist_ok=True)
                sync(path.parent)
        # A folder that holds anything may be meant for other users too.
        if not any(folder.iterdir()) and folder.stat().st_uid == os.geteuid():
            folder.chmod(0o700)
        if not (folder / MANIFEST).exists():
            _write_manifest(folder, VERSION)
    except OSError as error:
        raise _unusable(folder, error) from error


def announce_api_rows(folder: pathlib.Path) -> None:
    """Raise the folder's version, so that a release that would miss them refuses it."""
    if not is_export(folder) or _version(folder) < VERSION_WITH_API_ROWS:
        _write_manifest(folder, VERSION_WITH_API_ROWS)


def data_files(folder: pathlib.Path) -> list[pathlib.Path]:
    """Return an export's data files, oldest first, or refuse a folder that is none."""
    try:
        if not (folder / MANIFEST).exists():
            if cells := sorted(
                it.parent.name for it in folder.glob(f"{_CELL}*/{MANIFEST}")
            ):
                raise InvalidInput(
                    f"{folder} has an export for each cell ({', '.join(cells[:5])});"
                    " name the one of this database"
                )
            lack = f"it has no {MANIFEST}" if folder.is_dir() else "it is no folder"
            raise InvalidInput(
                f"{folder} is not an export: {lack}; name the folder that --export"
                " was given"
            )
        _version(folder)
        return sorted(
            path
            for path in folder.iterdir()
            if path.name.endswith(SUFFIX) and not path.name.startswith(".")
        )
    except OSError as error:
        raise unreadable(folder, error) from error


def unreadable(path: pathlib.Path, error: OSError) -> InvalidInput:
    return InvalidInput(
        f"cannot read {path} ({error.strerror}); an export is readable only by the"
        " user who made it"
    )


def sync(folder: pathlib.Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_failure(folder: pathlib.Path, error: OSError) -> DatabaseError:
    return DatabaseError(
        f"cannot write the export in {folder} ({error.strerror}); no row went without"
        " its copy, so make room or mend that, and run again"
    )


def _unusable(folder: pathlib.Path, error: OSError) -> PurgeError:
    if error.errno in _OF_THE_DISK:
        return write_failure(folder, error)
    return InvalidInput(
        f"cannot export into {folder} ({error.strerror}); name a folder that this user"
        " can write"
    )


def _write_manifest(folder: pathlib.Path, version: int) -> None:
    descriptor, draft = tempfile.mkstemp(prefix=".manifest-", dir=folder)
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(json.dumps({"format": FORMAT, "version": version}) + "\n")
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, folder / MANIFEST)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(draft)
    sync(folder)


def _version(folder: pathlib.Path) -> int:
    """Read the manifest, or refuse one that this release does not know."""
    path, found = folder / MANIFEST, None
    if path.is_file() and path.stat().st_size <= _LARGEST_MANIFEST:
        with contextlib.suppress(ValueError, RecursionError):
            found = json.loads(path.read_bytes())
    match found:
        case {"format": str(name), "version": version} if (
            name == FORMAT and type(version) is int
        ):
            if version in (VERSION, VERSION_WITH_API_ROWS):
                return version
            raise InvalidInput(
                f"{folder} is an export of format version {version}, and this release"
                f" knows none after {VERSION_WITH_API_ROWS}; upgrade db-purge"
            )
    raise InvalidInput(
        f"{path} is not the manifest of an export; name another folder, or make it"
        f" read {json.dumps({'format': FORMAT, 'version': VERSION_WITH_API_ROWS})}"
    )
