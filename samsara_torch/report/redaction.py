"""Taking folders and user names out of text that is made to be passed on."""

import getpass
import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

_PART = r"""[^\s/\\'"`,;:=()\[\]{}<>|]+"""
_PATH = re.compile(
    rf"(?<![\w.)\]}}/\\~%])(?:(?:file://|~(?:[A-Za-z][\w.-]*)?)?(?:/+{_PART})+/?"  # POSIX
    rf"|(?:[A-Za-z]:|\\\\+\w[\w.-]+)(?:[\\/]+{_PART})+)"  # Windows
)
_ABSOLUTE = re.compile(r"/+[^/\s]|~[\w.-]*/|\.\./|[A-Za-z]:[\\/]")
_HOME = re.compile(r"[\\/](?:home|Users)[\\/]+([^\\/\n]+)")
_EXTENSION = re.compile(r"\.[A-Za-z]\w{0,6}\.?$")
_FILE = re.compile(r"(?<![\w.-])[\w.-]+\.[A-Za-z][A-Za-z0-9]{0,6}(?![\w=(.-]*[\w=(])")
"""A file's name, but not a setting such as `run.max_count=`."""
_ROOTS = (
    *("home", "Users", "root", "tmp", "var", "opt", "usr", "mnt", "media", "Volumes", "private"),
    *("scratch", "work", "data", "project", "projects", "gpfs", "lustre", "nfs", "afs", "net"),
)
"""Where files usually are, for a report that is made on another machine than its run."""
_ANONYMOUS = ("root", "user", "admin")
"""Accounts that name nobody, and are ordinary words."""
_USER = "USER"


class Redaction:
    """Cuts each absolute path down to its last part, and replaces user names.

    A unit such as /cm2/s has the form of a path. So something counts as one only if it is the run's
    data or output, if this machine has it, if it starts where files usually are, or if it ends in a
    file's extension.

    Args:
        config: The run's settings.
        names: Of its species, parameters and columns, which stay as they are.
    """

    def __init__(self, config: Mapping[str, Any], names: Iterable[str]) -> None:
        data = config["data"]
        self._names = {*names, *_strings([data.get("columns"), data.get("dataset")])}
        home = os.path.expanduser("~")  # noqa: PTH111 (this never raises)
        given = [x for x in _strings(config) if x not in self._names and _looks_real(x)]
        given += _strings([data["path"], config["output"]])
        paths = {home, *(text.rstrip("/") for text in given if _ABSOLUTE.match(text))} - {"/", "~"}
        # Known paths are found whole, whatever spaces, quotes or brackets they hold.
        self._known = sorted(paths, key=len, reverse=True)
        users = {name for path in paths for name in _HOME.findall(path)}
        with suppress(KeyError, OSError):  # an account without a name, as in some containers
            users.add(getpass.getuser())
        self._users = users - {*_ANONYMOUS, ""}
        self._home = home

    def paths(self, text: str) -> str:
        """`text` without absolute paths."""
        for path in self._known:
            for spelling in {path, repr(path)[1:-1], path.replace("'", "\\'")}:
                whole = rf"(?:file://|(?<![\w./-])){re.escape(spelling)}"
                text = re.sub(rf"{whole}/+(?={_PART})", "~/", text)  # the rest is cut below
                parts = re.split(rf"{whole}(?![\w-]|\.\w)/*", text)
                text = self._file_name(path).join(parts)
        position = 0
        while found := _PATH.search(text, position):
            start, position = found.span()
            if self._is_path(found[0]):
                end = max(position, _end_of_folders(text, start))
                short = self._file_name(text[start:end])
                text, position = text[:start] + short + text[end:], start + len(short)
        return text

    def text(self, text: str) -> str:
        """The same without user names, for text that the user wrote."""
        text = _FILE.sub(self._in_file_name, self.paths(text))
        for user in self._users - self._names:
            # Before an equals sign, it is part of the name of a setting.
            text = re.sub(rf"(?<!\w){re.escape(user)}(?!\w|[\w.]*=)", _USER, text)
        return text

    def settings(self, node: Any) -> Any:
        """Nested settings, with `text` applied to each value."""
        if isinstance(node, dict):
            return {key: self.settings(value) for key, value in node.items()}
        if isinstance(node, list):
            return [self.settings(value) for value in node]
        return self.text(node) if isinstance(node, str) else node

    def command(self, command: str) -> str:
        """A call in Python, or a command line, whose quotes for the shell could hide a path."""
        if command.startswith("samsara_torch."):
            return self.text(command)
        words = shlex.split(command)
        return shlex.join(
            self.text(self._file_name(word) if _ABSOLUTE.match(word) else word) for word in words
        )

    def _is_path(self, found: str) -> bool:
        is_name = any(found.rstrip(".") in name for name in self._names)
        if found.startswith("//") or (is_name and self._without_users(found) == found):
            return False  # a web address, or part of a name
        return _looks_real(found)

    def _file_name(self, path: str) -> str:
        if path.rstrip("/") == self._home:
            return "~"
        return _USER if _HOME.fullmatch(path.rstrip("/")) else self._without_users(_last(path))

    def _in_file_name(self, found: re.Match[str]) -> str:
        return found[0] if found[0] in self._names else self._without_users(found[0])

    def _without_users(self, name: str) -> str:
        for user in self._users:
            name = re.sub(rf"(?i)(?<![a-z]){re.escape(user)}(?![a-z])", _USER, name)
        return name


def _looks_real(path: str) -> bool:
    """False for text that starts with a slash, but may as well be a unit."""
    if not path.startswith("/"):
        return True
    first, *rest = path.strip("/").split("/")
    return bool(rest) and bool(
        first in _ROOTS or _EXTENSION.search(path) or os.path.lexists(f"/{first}/{rest[0]}")
    )


def _last(path: str) -> str:
    return re.split(r"[\\/]", path.rstrip("\\/"))[-1]


def _end_of_folders(text: str, start: int) -> int:
    """Where the path at `start` ends, if it leads through folders here with spaces or the like."""
    line = text[start:].partition("\n")[0]
    slashes = [i for i, letter in enumerate(line) if letter == "/" and i]
    inside = max((i for i in slashes if os.path.isdir(line[:i])), default=0)  # noqa: PTH112
    rest = re.compile(rf"(?:/{_PART})*/?").match(line, inside)
    return start + (rest.end() if rest else inside)


def _strings(node: Any) -> Iterator[str]:
    if isinstance(node, Mapping | list):
        for value in node.values() if isinstance(node, Mapping) else node:
            yield from _strings(value)
    elif isinstance(node, str):
        yield node
