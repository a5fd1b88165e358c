"""An export's folder and its manifest."""

import contextlib
import errno
import json
import os
import pathlib
import tempfile

from purge.exception import DatabaseError, InvalidInput, PurgeError

FORMAT = "db-purge-export"
VERSION = 1
MANIFEST = "manifest.json"
SUFFIX = ".jsonl.gz"

_LARGEST_MANIFEST = 2**16
_OF_THE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def path_of(given: object) -> pathlib.Path:
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    # An unset shell variable must not come to mean the current folder.
    if not isinstance(text, str) or not text.strip() or "\0" in text:
        raise InvalidInput(f"the export folder must be a path, not {repr(given)[:60]}")
    return pathlib.Path(text).absolute()


def check_writable(folder: pathlib.Path) -> None:
    """Refuse a folder that a run could not export into. Nothing is written."""
    try:
        nearest = next(it for it in (folder, *folder.parents) if os.path.lexists(it))
        if not nearest.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, f"{nearest} is not a folder")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, f"{nearest} is not writable")
        if os.path.lexists(folder / MANIFEST):
            _check_manifest(folder)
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
            _write_manifest(folder)
    except OSError as error:
        raise _unusable(folder, error) from error


def data_files(folder: pathlib.Path) -> list[pathlib.Path]:
    """Return an export's data files, oldest first, or refuse a folder that is none."""
    try:
        if not (folder / MANIFEST).exists():
            lack = f"it has no {MANIFEST}" if folder.is_dir() else "it is no folder"
            raise InvalidInput(
                f"{folder} is not an export: {lack}; name the folder that --export"
                " was given"
            )
        _check_manifest(folder)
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


def _write_manifest(folder: pathlib.Path) -> None:
    descriptor, draft = tempfile.mkstemp(prefix=".manifest-", dir=folder)
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(json.dumps({"format": FORMAT, "version": VERSION}) + "\n")
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, folder / MANIFEST)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(draft)
    sync(folder)


def _check_manifest(folder: pathlib.Path) -> None:
    path, found = folder / MANIFEST, None
    if path.is_file() and path.stat().st_size <= _LARGEST_MANIFEST:
        with contextlib.suppress(ValueError, RecursionError):
            found = json.loads(path.read_bytes())
    match found:
        case {"format": str(name), "version": version} if (
            name == FORMAT and type(version) is int
        ):
            if version == VERSION:
                return
            raise InvalidInput(
                f"{folder} is an export of format version {version}, and this release"
                f" knows only version {VERSION}; upgrade db-purge"
            )
    raise InvalidInput(
        f"{path} is not the manifest of an export; name another folder, or make it"
        f" read {json.dumps({'format': FORMAT, 'version': VERSION})}"
    )
