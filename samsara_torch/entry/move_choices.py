"""The choices of `birth=` and `mutation=`, with the settings and defaults of each move's class.

`conf/move_names.yaml` gives only the names. The rest comes from the signatures, so a default is
declared once, and an override such as `birth.mitosis.strength=0.3` still finds its key.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.utils import get_class
from omegaconf import OmegaConf


@cache
def move_choices() -> dict[str, dict[str, dict[str, Any]]]:
    """By group and then by name, a move's `_target_` and default settings."""
    text = resources.files("samsara_torch.conf").joinpath("move_names.yaml").read_text()
    groups: Any = OmegaConf.create(text)
    return {
        group: {name: _settings(target) for name, target in names.items()}
        for group, names in groups.items()
    }


def _settings(target: str) -> dict[str, Any]:
    parameters = inspect.signature(get_class(target)).parameters
    return {"_target_": target, **{name: entry.default for name, entry in parameters.items()}}


@contextmanager
def offering_moves(own: Path | None = None) -> Iterator[None]:
    """Hydra knows the choices in here only, since its store may be another application's too.

    A name that has a file in the user's `own` config folder is left to that file.
    """
    store = ConfigStore.instance()
    before = store.repo
    store.repo = before | {group: dict(before.get(group, {})) for group in move_choices()}
    try:
        for group, choices in move_choices().items():
            for name, settings in choices.items():
                if not (own and (own / group / f"{name}.yaml").is_file()):
                    store.store(name, {name: settings}, group)
        yield
    finally:
        store.repo = before
