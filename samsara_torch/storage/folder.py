"""A run's files, in a folder or in memory. `docs/storage.md` gives the format.

The checkpoint is written last and lists the segments that belong to the run, so a reader, or a
writer that resumes, sees a consistent run whenever the previous writer was stopped.
"""

import logging
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from samsara_torch.errors import StorageError
from samsara_torch.storage.trees import UNSUPPORTED, Tree, read_tree, write_tree

FORMAT_VERSION = 1
HEADER, CHECKPOINT, DERIVED = "run.h5", "checkpoint.h5", "derived.h5"
PAGE = "report.html"
_OUTPUTS = (CHECKPOINT, HEADER, DERIVED, "summary.json", "catalog.csv", "config.yaml", PAGE)
_FOLDERS = ("samples", "plots", "tensorboard")
_LATER_ENTRIES = {"seldom_accepted": ["SplitMerge"]}
"""What a header means if it was written before these entries existed."""

log = logging.getLogger("samsara_torch")


def segment_name(index: int) -> str:
    return f"samples/{index:06d}.h5"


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
        header = self.read(HEADER)
        version = header.get("format_version")
        if not isinstance(version, int):
            raise StorageError(
                f"{HEADER} in {self.folder} is damaged, or is not from samsara_torch."
            )
        if version > FORMAT_VERSION:
            raise StorageError(
                f"{self.folder} has the newer format {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade samsara_torch."
            )
        return {**_LATER_ENTRIES, **header}

    @contextmanager
    def writing(self, resume: bool, overwrite: bool) -> Iterator[None]:
        """Hold the folder as its only writer."""
        if self._root is None:
            yield
            return
        lock = filelock.FileLock(self._root / ".lock")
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

    def _make_way(self, folder: Path, resume: bool, overwrite: bool) -> None:
        present = [name for name in (*_OUTPUTS, *_FOLDERS) if (folder / name).exists()]
        ours = HEADER in present
        if present and not ours:
            raise StorageError(
                f"{folder} holds {present} but no {HEADER}, and a run would write over them. "
                "Choose another output."
            )
        if ours and not (resume or overwrite):
            raise StorageError(
                f"{folder} already holds a run. Go on with it (resume=true), choose another "
                "output, or replace it (overwrite=true)."
            )
        if overwrite:
            # The checkpoint goes first, which tells readers. The header goes last:
            # a folder left half-cleared is still known to be a run's.
            for name in sorted(present, key=lambda name: name == HEADER):
                path = folder / name
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        for partial in [*folder.glob(".*.partial"), *folder.glob("samples/.*.partial")]:
            partial.unlink(missing_ok=True)
