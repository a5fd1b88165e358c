"""Reads a service's configuration files as they are, for the few options we need."""

import codecs
import os
import pathlib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from oslo_config import iniparser

from purge.exception import InvalidInput

_LARGEST_FILE = 10 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# oslo.config's $$, \$, $name, ${name} and ${section.name}.
_VARIABLE = re.compile(r"[$\\]\$|\$(?P<bare>[A-Za-z_]\w*)|\$\{(?P<braced>[\w.:]+)\}")
_DEEPEST_VARIABLE = 10


class Source(NamedTuple):
    path: str
    is_directory: bool


class Configuration:
    """The options of several files. Of two values, the later one counts."""

    def __init__(self, sources: Iterable[Source] = ()) -> None:
        self.files = [path for source in sources for path in _files(source)]
        self._options: dict[str, dict[str, list[str]]] = {}
        for path in self.files:
            _Parser(self._options).read(path)

    def sections(self) -> list[str]:
        return list(self._options)

    def names(self, section: str) -> list[str]:
        return list(self._options.get(section, ()))

    def get(self, section: str, name: str) -> str | None:
        values = self.get_all(section, name)
        return values[-1] or None if values else None

    def get_all(self, section: str, name: str) -> list[str]:
        """Return each value of an option that may be given several times."""
        values = [self._expand(v, section) for v in self._raw(section, name)]
        if any(re.search("[\udc80-\udcff]", value) for value in values):
            raise InvalidInput(
                f"[{section}] {name} has characters in an unknown encoding; save the"
                " configuration file as UTF-8"
            )
        return values

    def _raw(self, section: str, name: str) -> list[str]:
        return self._options.get(section, {}).get(name, [])

    def _expand(self, value: str, section: str, depth: int = 0) -> str:
        def replacement(match: re.Match[str]) -> str:
            variable = match["bare"] or match["braced"]
            if variable is None:
                return "$"
            group, _, name = variable.lower().rpartition(".")
            for place in [group] if group else [section, "default"]:
                if (found := self._raw(place, name)) and depth < _DEEPEST_VARIABLE:
                    return self._expand(found[-1], place, depth + 1)
            # It names no option, so it is a password's own dollar sign.
            return match[0]

        return _VARIABLE.sub(replacement, value)


class _Parser(iniparser.BaseParser):  # type: ignore[misc, unused-ignore]
    def __init__(self, options: dict[str, dict[str, list[str]]]) -> None:
        self._options = options
        self._section: dict[str, list[str]] | None = None

    def read(self, path: str) -> None:
        try:
            self.parse(re.split(r"\r\n|\r|\n", _text(path)))
        except iniparser.ParseError as error:
            # The line itself is not shown: it may hold a password.
            raise InvalidInput(
                f"line {error.lineno} of {path} is not valid ({error.msg}); each line"
                " must be a [section], a name = value, or a # comment"
            ) from None

    def new_section(self, section: str) -> None:
        self._section = self._options.setdefault(section.strip().lower(), {})

    def assignment(self, key: str, value: list[str]) -> None:
        if self._section is None:
            raise self.parse_exc("an option comes before any section", self.lineno, "")
        self._section.setdefault(key.lower(), []).append("\n".join(value).strip())


def _files(source: Source) -> Iterator[str]:
    path = os.path.expanduser(source.path)
    if not source.is_directory:
        yield path
        return
    try:
        names = sorted(os.listdir(path))
    except OSError as error:
        raise InvalidInput(
            f"cannot read the folder {path} ({error.strerror}); check --config-dir"
        ) from None
    wanted = (name for name in names if name.endswith(".conf") and name[0] != ".")
    yield from (os.path.join(path, name) for name in wanted)


def _text(path: str) -> str:
    try:
        with pathlib.Path(path).open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InvalidInput(
            f"cannot read {path} ({error.strerror}); check the path, and run as a"
            " user who may read it"
        ) from None
    if len(data) > _LARGEST_FILE:
        raise InvalidInput(f"{path} is over 10 MiB; name the configuration file")
    encoding = next((e for mark, e in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding is not None:
        return data.decode(encoding, "replace")
    # Bytes of another code page matter only if they are in a value that we use.
    return data.decode("utf-8-sig", "surrogateescape")
