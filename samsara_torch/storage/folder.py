"""A run's files, in a folder or in memory. The manual gives the format.

The checkpoint is written last and lists the segments that belong to the run, so a reader, or a
writer that resumes, sees a consistent run whenever the previous writer was stopped.
"""

import logging
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path

import filelock

from samsara_torch.errors import StorageError
from samsara_torch.storage import ownership
from samsara_torch.storage.trees import UNSUPPORTED, Tree, read_tree, write_atomically, write_tree

FORMAT_VERSION = 1
"""Raised whenever an older release could no longer read a run."""
HEADER = "run.h5"
CHECKPOINT = "checkpoint.h5"
DERIVED = "derived.h5"
_SAMPLES = "samples"
_LOCK = ".lock"
_NAMES = (CHECKPOINT, HEADER, DERIVED, *ownership.READABLE)
_FOLDERS = (_SAMPLES, ownership.PLOTS, ownership.DASHBOARD)
_PARTIAL = re.compile(rf"\.({'|'.join(map(re.escape, _NAMES))}|\d{{6}}\.h5)\.\d+\.partial")
"""What `write_atomically` leaves if it is killed."""
_LATER_ENTRIES = {"seldom_accepted": ["SplitMerge"]}
"""What a header means if it was written before these entries existed."""

log = logging.getLogger("samsara_torch")


def segment_name(index: int) -> str:
    return f"{_SAMPLES}/{index:06d}.h5"


class Store:
    """Named trees: files under `folder`, or objects in memory if that is None."""

    def __init__(self, folder: str | Path | None) -> None:
        self._given = None if folder is None else Path(folder).expanduser()
        self._root = self._given and self._given.absolute()
        self._memory: dict[str, Tree] = {}

    @property
    def folder(self) -> Path | None:
        """As it was given, unless the working directory has changed since."""
        with suppress(OSError):  # or has been deleted
            if self._given and self._given.absolute() == self._root:
                return self._given
        return self._root

    def has(self, name: str) -> bool:
        return name in self._memory if self._root is None else (self._root / name).exists()

    def write(self, name: str, tree: Tree) -> None:
        if self._root is None:
            self._memory[name] = tree
        else:
            write_tree(self._root / name, tree)

    def read(self, name: str, skip: Collection[str] = ()) -> Tree:
        """The tree called `name`; entries in `skip`, given as paths, need not be read."""
        return self._memory[name] if self._root is None else read_tree(self._root / name, skip)

    def stamp(self) -> tuple[int, ...] | None:
        """Changes whenever the header is written, touched or removed."""
        with suppress(OSError):
            if self._root is not None:
                status = (self._root / HEADER).stat()
                return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return None

    def header(self) -> Tree:
        if not self.has(HEADER) and not self.has(CHECKPOINT):
            raise StorageError(f"{self.folder} holds no run: there is no {HEADER} in it.")
        # Someone else's file may be of any size, so this first reading skips nearly all.
        version = self.read(HEADER, skip=("/[!f]*",)).get("format_version")
        if not isinstance(version, int):
            raise StorageError(
                f"{HEADER} in {self.folder} is damaged, or is not from samsara_torch."
            )
        if version > FORMAT_VERSION:
            raise StorageError(
                f"{self.folder} has the newer format {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade samsara_torch."
            )
        return {**_LATER_ENTRIES, **self.read(HEADER, skip=("/table",))}

    @contextmanager
    def writing(self, resume: bool, overwrite: bool) -> Iterator[None]:
        """Hold the folder as its only writer."""
        if self._root is None:
            yield
            return
        self._require_no_foreign_files(self._root)
        lock = filelock.FileLock(self._root / _LOCK)
        try:
            self._root.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise StorageError(
                f"Another process is writing to {self.folder}. Wait for it, or choose another "
                "output. If there is none and the file system has no locks, delete .lock there."
            ) from None
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and not (
                error.errno in UNSUPPORTED and self._root.is_dir()
            ):
                raise StorageError(f"Cannot use output={self.folder}: {error}.") from error
            log.warning("%s has no file locks, so a second writer cannot be refused.", self.folder)
        try:
            self._make_way(self._root, resume, overwrite)
            yield
        finally:
            lock.release()

    def _require_no_foreign_files(self, folder: Path) -> None:
        """Refuse a folder that was never a run, if it has files with the names of a run's."""
        if self.has(HEADER):
            try:
                self.header()
            except StorageError as error:
                error.add_note("Nothing there was changed. Choose another output.")
                raise
            return
        present = [name for name in (*_NAMES, *_FOLDERS) if os.path.lexists(folder / name)]
        with suppress(OSError):
            present += [_LOCK] * bool((folder / _LOCK).lstat().st_size)  # locking would empty it
        if present and not self.has(HEADER):  # unless another process has just begun a run
            raise StorageError(
                f"{self.folder} holds {present} but no {HEADER}, and a run would write over them. "
                "Choose another output."
            )

    def _make_way(self, folder: Path, resume: bool, overwrite: bool) -> None:
        if self.has(HEADER) and not (resume or overwrite):
            raise StorageError(
                f"{folder} already holds a run. Go on with it (resume=true), choose another "
                "output, or replace it (overwrite=true)."
            )
        if self.has(HEADER) and overwrite:
            self._remove_run(folder)
        for path in [*folder.glob(".*.partial"), *folder.glob(f"{_SAMPLES}/.*.partial")]:
            if _PARTIAL.fullmatch(path.name):
                path.unlink(missing_ok=True)

    def _remove_run(self, folder: Path) -> None:
        # The checkpoint goes first, which tells readers. The header goes last:
        # a folder left half-cleared is still known to be a run's.
        names = [CHECKPOINT, *self._draw_files(), HEADER]
        if linked := [name for name in (_SAMPLES, *names) if ownership.is_linked(folder, name)]:
            raise StorageError(
                f"{linked[0]} in {self.folder} is a symbolic link, and overwrite=true removes "
                "nothing through one. Remove the link, or choose another output."
            )
        first, *rest = (folder / name for name in names)
        for path in [first, *ownership.readable_files(folder, self._early_plots()), *rest]:
            path.unlink(missing_ok=True)
        for name in _FOLDERS:
            with suppress(OSError):  # it holds something else, or is a link
                (folder / name).rmdir()

    def _draw_files(self) -> list[str]:
        """The segments go last first, so that those left by a kill still count up from zero."""
        return [*reversed([*takewhile(self.has, map(segment_name, count()))]), DERIVED]

    def remove_draws(self) -> None:
        """Remove the segments and what was derived from them, once the checkpoint lists none."""
        for name in self._draw_files():
            if self._root is None:
                self._memory.pop(name, None)
            else:
                (self._root / name).unlink(missing_ok=True)

    def _early_plots(self) -> set[str]:
        header, curves = self.header(), {}
        if header.get("version") != "0.1.0":
            return set()
        with suppress(StorageError):
            curves = self.read(DERIVED)["curves"]
        return ownership.early_plots(header["model"]["species"], curves)

    def publish(self, name: str, content: bytes | None) -> None:
        """Write a file for people to read, or remove it if `content` is None.

        Someone else's file of that name is left as it is.
        """
        assert self._root is not None
        path = self._root / name
        if os.path.lexists(path) and not (
            ownership.is_ours(self._root, name, ())
            or ownership.is_ours(self._root, name, self._early_plots())  # this reads the header
        ):
            if content is not None:
                log.warning("%s is not this run's own file, so it is left as it is.", path)
        elif content is not None:
            write_atomically(path, content)
        elif path.exists():
            path.unlink()


def claim_folder(name: str | Path) -> str:
    """Make a new folder: `name`, or else `name_1`, `name_2`, ... No two callers get the same."""
    try:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        for number in count():
            folder = f"{name}_{number}" if number else str(name)
            with suppress(FileExistsError):
                Path(folder).mkdir(parents=True)  # a refused run may just have removed the parent
                break
    except OSError as error:
        raise StorageError(f"Cannot make {name}: {error}. Choose an output.") from error
    return folder
