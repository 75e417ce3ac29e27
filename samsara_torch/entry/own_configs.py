"""A user's config wins over a shipped one of the same name, which may have come out after theirs.

Hydra looks in `--config-dir` last. That must stay so for `config.yaml`, which is also in every
run's folder. So only the groups' files that have a shipped name are put in front.
"""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from pathlib import Path

from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin


def _is_shipped(name: str) -> bool:
    file = resources.files("samsara_torch.conf").joinpath(name.removesuffix(".yaml") + ".yaml")
    return "/" in name and file.is_file()


class _Namesakes(FileConfigSource):
    @staticmethod
    def scheme() -> str:
        return "namesakes"

    def is_config(self, config_path: str) -> bool:
        return _is_shipped(config_path) and super().is_config(config_path)

    def is_group(self, config_path: str) -> bool:
        return False


class _InFront(SearchPathPlugin):
    folder: Path | None = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.folder is not None:
            search_path.prepend("user", f"namesakes://{self.folder}")


def config_dir(words: Sequence[str]) -> Path | None:
    """The `--config-dir` among a command line's `words`."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--config-dir", "-cd", nargs="?")
    parser.add_argument("-c", nargs="?")  # Hydra's own, which would pass for the short form
    given = parser.parse_known_args(words)[0].config_dir
    return Path(given).absolute() if given else None


@contextmanager
def own_configs_first(folder: Path | None) -> Iterator[None]:
    """For a Hydra application whose `--config-dir` is `folder`."""
    files = folder.glob("*/*.yaml") if folder else ()
    if any(_is_shipped(f"{path.parent.name}/{path.name}") for path in files):
        Plugins.instance().register(_Namesakes)
        Plugins.instance().register(_InFront)
        _InFront.folder = folder
    try:
        yield
    finally:
        _InFront.folder = None
