"""Composing the settings, and checking every one before anything is sampled."""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from samsara_torch.entry.move_choices import offering_moves
from samsara_torch.entry.paths import refuse_unparsable, with_paths_as_text
from samsara_torch.errors import ConfigError
from samsara_torch.model.randomness import borrowed
from samsara_torch.settings import SECTIONS, SETTINGS, Data, Settings
from samsara_torch.storage.folder import claim_folder

Config = dict[str, Any]
DATA_OPTIONS = tuple(entry.name for entry in fields(Data) if entry.name != "path")
OWN = re.compile(r"\+*(output|resume|overwrite)=")
"""Overrides that belong to one run's folder, and not to what it computes."""
BARE_SECTIONS = ("run", "tempering", "storage")
"""In `sample`, a keyword from one of these needs no section."""

# conf/config.yaml takes its defaults from here; a group's choice comes from that group's file.
ConfigStore.instance().store(
    "samsara_torch_settings",
    {k: v for k, v in asdict(Settings()).items() if k in SECTIONS or not SETTINGS[k].group},
)
# A sweep claims its folder once, and its jobs get the name from the cache.
OmegaConf.register_new_resolver(
    "samsara_torch.new_folder", claim_folder, use_cache=True, replace=True
)


def _unknown(name: str) -> ConfigError:
    close = [rule for rule in SETTINGS if rule.endswith(f".{name}")]
    close = close or difflib.get_close_matches(name, SETTINGS, cutoff=0.5) or sorted(SETTINGS)
    return ConfigError(f"There is no setting {name!r}. Did you mean {' or '.join(close)}?")


def refuse_misspelt(overrides: Sequence[str]) -> None:
    """Catch an unknown key or bad syntax before Hydra does, since its advice would mislead."""
    for word in overrides:
        name = word.partition("=")[0]
        if "=" in word and re.fullmatch(r"[a-z_.]+", name):
            if name == "experiment":
                raise ConfigError(f"An experiment is added with a plus: +{word}.")
            top = name.split(".")[0]
            known = (
                name in SETTINGS
                if top in SECTIONS and top != name
                else top in {*SETTINGS, *SECTIONS, "hydra"}
            )
            if not known:
                raise _unknown(name)
    refuse_unparsable(overrides)


@borrowed()  # Hydra is one for the whole process, so threads take turns with it too
def composed(overrides: Sequence[str]) -> Config:
    """The settings that these command-line overrides give."""
    refuse_misspelt(overrides)
    # The caller may be a Hydra application itself.
    shared = GlobalHydra.instance()
    theirs, shared.hydra = shared.hydra, None
    try:
        with offering_moves(), initialize_config_module("samsara_torch.conf", version_base="1.3"):
            return plain(compose("config", with_paths_as_text(overrides)))
    except HydraException as error:
        raise ConfigError(str(error).split("\nConfig search path")[0].strip()) from None
    finally:
        GlobalHydra.instance().hydra = theirs


def plain(config: DictConfig) -> Config:
    try:
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)  # type: ignore[return-value]
    except OmegaConfBaseException as error:
        raise ConfigError(f"Cannot resolve the settings: {error}") from None


def assign(config: Config, key: str, value: Any) -> None:
    """Set a keyword of `sample`: a setting, a whole section, or a dotted name or its last part."""
    section, _, inner = key.partition(".")
    sections = [s for s in BARE_SECTIONS if f"{s}.{key}" in SETTINGS]
    if key in SECTIONS and isinstance(value, dict):
        config[key].update(value)
    elif inner and section in SECTIONS:
        config[section][inner] = value
    elif sections:
        config[sections[0]][key] = value
    else:
        config[key] = value


def _leaves(config: Config) -> Iterator[tuple[Config, str, str]]:
    for key, value in config.items():
        if key in SECTIONS and isinstance(value, dict):
            yield from ((value, inner, f"{key}.{inner}") for inner in value)
        else:
            yield config, key, key


def validate(config: Config, in_memory: bool = False) -> None:
    """Refuse unknown keys, wrong values, and settings that would have no effect.

    `in_memory` says that the data were given as an object, and not as a file.
    """
    if "experiment" in config:
        raise ConfigError("An experiment's YAML file must begin with the line: # @package _global_")
    for section, key, name in _leaves(config):
        if name not in SETTINGS:
            raise _unknown(name)
        accepts, wanted = SETTINGS[name].rule
        value = section[key] = _builtin(section[key])
        if not accepts(value):
            raise ConfigError(f"{name}={value!r} will not do: it must be {wanted}.")
    warmup, tempered = config["warmup"], config["tempering"]["temperatures"] > 1
    given = [option for option in DATA_OPTIONS if config["data"][option] is not None]
    given = [option for option in given if option != "labels"]
    turns = config["species_order"] == "turn"
    refusals = {
        "resume=true needs the run's folder: add output=FOLDER.": (
            config["resume"] and config["output"] is None
        ),
        "resume=true and overwrite=true contradict each other; drop one.": (
            config["resume"] and config["overwrite"]
        ),
        f"data.{''.join(given[:1])} has no effect without data.path.": (
            given and config["data"]["path"] is None and not in_memory
        ),
        "The data were given twice, as data= and as data.path; drop one.": (
            in_memory and config["data"]["path"] is not None
        ),
        "span has no effect without species_order=turn.": config["span"] and not turns,
        "tempering.hottest has no effect unless tempering.temperatures is 2 or more.": (
            config["tempering"]["hottest"] and not tempered
        ),
        "Tempering needs species_order=rate.": tempered and turns,
        "warmup.min_generations is above warmup.max_generations; change one.": (
            None not in (warmup["min_generations"], warmup["max_generations"])
            and warmup["min_generations"] > warmup["max_generations"]
        ),
    }
    for message, applies in refusals.items():
        if applies:
            raise ConfigError(message)


def _builtin(value: Any) -> Any:
    """NumPy scalars as Python's, and 1e5 as the whole number that it is."""
    value = value.item() if hasattr(value, "item") and getattr(value, "ndim", 1) == 0 else value
    return int(value) if type(value) is float and value.is_integer() else value
