"""Composing the settings, and checking every one before anything is sampled."""

import difflib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from samsara_torch.engine.capacity import default_chains, default_warmup
from samsara_torch.engine.options import Options
from samsara_torch.engine.rates import RATES
from samsara_torch.errors import ConfigError
from samsara_torch.model.model import Model

Config = dict[str, Any]
_Rule = tuple[Callable[[Any], bool], str]


def _whole(least: int) -> _Rule:
    return (lambda v: type(v) is int and v >= least), f"a whole number from {least} up"


def _one_of(*choices: Any) -> _Rule:
    words = ", ".join(str(choice).lower() for choice in choices)
    return (lambda v: any(v == c and type(v) is type(c) for c in choices)), f"one of {words}"


def _or(word: str | None, rule: _Rule) -> _Rule:
    return (lambda v: v == word or rule[0](v)), f"{rule[1]}, or {word or 'null'}"


_POSITIVE: _Rule = (lambda v: type(v) in (int, float) and 0 < v < math.inf), "a positive number"
_FLAG = _one_of(True, False)
_ANY: _Rule = (lambda v: True), ""
_MAPPING: _Rule = (lambda v: isinstance(v, dict)), "a mapping"
DATA_OPTIONS = ("columns", "delimiter", "decimal", "encoding", "header", "skip_rows", "dataset")
_RULES: dict[str, _Rule] = {
    "seed": _whole(0),
    "chains": _or("auto", _whole(1)),
    "device": ((lambda v: isinstance(v, str)), "auto, cpu, cuda or cuda:N"),
    "dtype": _one_of("float64", "float32"),
    "compile": _one_of("auto", True, False),
    "cuda_graphs": _FLAG,
    "output": _or(None, ((lambda v: type(v) in (str, int) and v != ""), "a folder")),
    **dict.fromkeys(("resume", "overwrite", "check", "progress", "tensorboard", "report"), _FLAG),
    "rates": _one_of(*RATES),
    "species_order": _one_of("rate", "turn"),
    "span": _or(None, _POSITIVE),
    "run.generations": _or(None, _whole(1)),
    "run.max_seconds": _or(None, _POSITIVE),
    "run.target_ess": _or(None, _POSITIVE),
    "run.checkpoint_seconds": _POSITIVE,
    "run.max_count": _whole(1),
    "warmup.min_generations": _or(None, _whole(0)),
    "warmup.max_generations": _or(None, _whole(0)),
    "warmup.search": _FLAG,
    "tempering.temperatures": _whole(1),
    "tempering.hottest": ((lambda v: type(v) in (int, float) and 0 <= v < 1), "from 0 to below 1"),
    "storage.form": _one_of("auto", "ledger", "snapshots"),
    "storage.thin": _whole(1),
    "data.path": _or(None, ((lambda v: isinstance(v, str)), "a file")),
    **{f"data.{option}": _ANY for option in DATA_OPTIONS},
    **dict.fromkeys(("model", "start"), _or(None, _MAPPING)),
    **dict.fromkeys(("species", "birth", "mutation", "moves"), _MAPPING),
}
_SECTIONS = {key.split(".")[0] for key in _RULES if "." in key}


def _unknown(name: str) -> ConfigError:
    close = [rule for rule in _RULES if rule.endswith(f".{name}")]
    close = close or difflib.get_close_matches(name, _RULES, cutoff=0.5) or sorted(_RULES)
    return ConfigError(f"There is no setting {name!r}. Did you mean {' or '.join(close)}?")


def refuse_misspelt(overrides: Sequence[str]) -> None:
    """Catch an unknown key before Hydra does, since it would advise adding it with a plus."""
    for word in overrides:
        name = word.partition("=")[0]
        if "=" in word and re.fullmatch(r"[a-z_.]+", name):
            if name == "experiment":
                raise ConfigError(f"An experiment is added with a plus: +{word}.")
            top = name.split(".")[0]
            known = (
                name in _RULES
                if top in _SECTIONS and top != name
                else top in {*_RULES, *_SECTIONS, "hydra"}
            )
            if not known:
                raise _unknown(name)


def composed(overrides: Sequence[str]) -> Config:
    """The settings that these command-line overrides give."""
    refuse_misspelt(overrides)
    # The caller may be a Hydra application itself.
    shared = GlobalHydra.instance()
    theirs, shared.hydra = shared.hydra, None
    try:
        with initialize_config_module("samsara_torch.conf", version_base="1.3"):
            return plain(compose("config", list(overrides)))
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
    """Set a keyword of `sample`: a setting, a whole section, or the last part of a dotted name."""
    sections = [s for s in ("run", "tempering", "storage") if f"{s}.{key}" in _RULES]
    if key in _SECTIONS and isinstance(value, dict):
        config[key].update(value)
    elif sections:
        config[sections[0]][key] = value
    else:
        config[key] = value


def _leaves(config: Config) -> Iterator[tuple[Config, str, str]]:
    for key, value in config.items():
        if key in _SECTIONS and isinstance(value, dict):
            yield from ((value, inner, f"{key}.{inner}") for inner in value)
        else:
            yield config, key, key


def validate(config: Config) -> None:
    """Refuse unknown keys, wrong values, and settings that would have no effect."""
    if "experiment" in config:
        raise ConfigError("An experiment's YAML file must begin with the line: # @package _global_")
    for section, key, name in _leaves(config):
        if name not in _RULES:
            raise _unknown(name)
        accepts, wanted = _RULES[name]
        value = section[key] = _builtin(section[key])
        if not accepts(value):
            raise ConfigError(f"{name}={value!r} will not do: it must be {wanted}.")
    warmup, tempered = config["warmup"], config["tempering"]["temperatures"] > 1
    given = [option for option in DATA_OPTIONS if config["data"][option] is not None]
    turns = config["species_order"] == "turn"
    refusals = {
        "resume=true needs the run's folder: add output=FOLDER.": (
            config["resume"] and config["output"] is None
        ),
        "resume=true and overwrite=true contradict each other; drop one.": (
            config["resume"] and config["overwrite"]
        ),
        f"data.{''.join(given[:1])} has no effect without data.path.": (
            given and config["data"]["path"] is None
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


def find_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if name == "cpu":
        return torch.device("cpu")
    if kind != "cuda" or not (index or "0").isdigit():
        raise ConfigError(f"device={name} is not supported: use auto, cpu, cuda or cuda:N.")
    if int(index or 0) >= torch.cuda.device_count():
        raise ConfigError(
            f"device={name} is absent: torch {torch.__version__} sees {torch.cuda.device_count()} "
            "CUDA device(s). Use device=cpu, or install a CUDA build of torch."
        )
    return torch.device("cuda", int(index) if index else torch.cuda.current_device())


def engine_options(config: Config, model: Model, ranks: int = 1) -> Options:
    device, temperatures = find_device(config["device"]), config["tempering"]["temperatures"]
    least, most = config["warmup"]["min_generations"], config["warmup"]["max_generations"]
    if most is None:
        most = max(Options.warmup_max, 2 * (least or 0))
    improper = [name for name, species in model.species.items() if not species.count.proper]
    if temperatures > 1 and improper:
        raise ConfigError(
            f"Tempering needs a proper count prior for {improper}, or hot chains run away. "
            "Use a Poisson prior or set a maximum."
        )
    chains = config["chains"]
    if chains == "auto":
        chains = ranks * default_chains(model, device, temperatures)
    if least is None:
        least = min(default_warmup(model, max(1, chains // ranks)), most)
    return Options(
        seed=config["seed"],
        chains=chains,
        ranks=ranks,
        device=device,
        dtype=getattr(torch, config["dtype"]),
        rates=config["rates"],
        species_order=config["species_order"],
        span=config["span"] or Options.span,
        thin=config["storage"]["thin"],
        warmup_min=least,
        warmup_max=most,
        search=config["warmup"]["search"],
        temperatures=temperatures,
        hottest=config["tempering"]["hottest"],
        compile=config["compile"],
        cuda_graphs=config["cuda_graphs"],
        max_count=config["run"]["max_count"],
    )
