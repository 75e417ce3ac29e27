"""The settings that the engine needs, with each `auto` and `null` resolved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import reduce
from operator import getitem
from typing import Any

import torch

from samsara_torch.engine.cost import CHEAP
from samsara_torch.settings import LONGEST_WARMUP, SETTINGS, SHORTEST_WARMUP, SPAN

BLOCK = 100
"""Generations between visits to the host: enough to hide their cost, and soon over on Ctrl-C."""


def _setting(name: str) -> Any:
    """A field that is the setting `name` as it stands. `settings.py` has its meaning."""
    return field(default=SETTINGS[name].default, metadata={"setting": name})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The fields are stored in `run.h5`, under these names."""

    # Resolved from the settings, the model and the machine.
    chains: int
    device: torch.device
    rates: str
    dtype: torch.dtype = getattr(torch, SETTINGS["dtype"].default)
    call_seconds: float = CHEAP
    span: float = SPAN
    warmup_min: int = SHORTEST_WARMUP
    warmup_min_if_fast: int | None = None  # for chains that mix fast; None if the user set a length
    warmup_max: int = LONGEST_WARMUP
    cores: int = 1
    ranks: int = 1
    rank: int = 0
    beta: float = 1.0  # the likelihood's power in the chains that are kept; checks set it to zero

    seed: int = _setting("seed")
    emulate: bool = _setting("emulate")
    species_order: str = _setting("species_order")
    thin: int = _setting("storage.thin")
    search: bool = _setting("warmup.search")
    searches: int = _setting("warmup.searches")
    escalate: bool = _setting("tempering.escalate")
    temperatures: int = _setting("tempering.temperatures")
    hottest: float = _setting("tempering.hottest")
    compile: bool | str = _setting("compile")
    cuda_graphs: bool = _setting("cuda_graphs")
    max_count: int = _setting("run.max_count")

    @classmethod
    def of(cls, config: Mapping[str, Any], **resolved: Any) -> "Options":
        """The `resolved` options, with those that are plain settings taken from `config`."""
        plain: dict[str, Any] = {
            entry.name: reduce(getitem, entry.metadata["setting"].split("."), config)
            for entry in fields(cls)
            if "setting" in entry.metadata
        }
        return cls(**(plain | resolved))

    @property
    def block(self) -> int:
        """`BLOCK`, rounded up to a multiple of `thin`."""
        return self.thin * -(-BLOCK // self.thin)
