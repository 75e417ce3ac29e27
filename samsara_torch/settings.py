"""Every setting, once: its type, default and meaning.

Hydra's defaults, the keywords of `sample`, their checks, the engine's defaults and the table in
`docs/running.md` all come from here. `scripts/manual.py` rewrites that table.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from omegaconf import OmegaConf

SPAN = 2.0
"""Of a species' turn, in continuous time: a few events."""
SHORTEST_WARMUP = 1000
"""Generations per chain, which three rounds of adaptation need."""
LONGEST_WARMUP = 20_000
"""Generations per chain, after which sampling begins even if the chains still disagree."""


class Rule(NamedTuple):
    accepts: Callable[[Any], bool]
    wanted: str


def _number(value: Any) -> bool:
    return type(value) in (int, float)


Whole = Annotated[int, Rule(lambda v: type(v) is int and v >= 0, "a whole number from 0 up")]
Natural = Annotated[int, Rule(lambda v: type(v) is int and v >= 1, "a whole number from 1 up")]
Positive = Annotated[float, Rule(lambda v: _number(v) and 0 < v < math.inf, "a positive number")]
Power = Annotated[float, Rule(lambda v: _number(v) and 0 <= v < 1, "from 0 to below 1")]
Device = Annotated[str, Rule(lambda v: isinstance(v, str), "auto, cpu, cuda or cuda:N")]
File = Annotated[str, Rule(lambda v: isinstance(v, str), "a file's name, as text")]
Folder = Annotated[
    str, Rule(lambda v: type(v) in (str, int) and v != "", "a folder's name, as text")
]
Tree = Annotated[dict, Rule(lambda v: isinstance(v, dict), "a mapping")]


def _setting(default: Any, meaning: str, group: bool = False) -> Any:
    """A `group` is chosen among the files of a folder in `conf/`."""
    metadata = {"meaning": meaning, "group": group}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Data:
    path: File | None = _setting(None, "The experiment's [data file](data.md), or `-` for a pipe")
    columns: Any = _setting(None, "The columns to read, by name or position")
    delimiter: Any = _setting(None, "What separates the columns of a text file")
    decimal: Any = _setting(None, "The decimal mark")
    encoding: Any = _setting(None, "The encoding of a text file")
    header: Any = _setting(None, "Whether a row names the columns")
    skip_rows: Any = _setting(None, "The lines to ignore at the top")
    dataset: Any = _setting(None, "An HDF5 path, `.npz` array, FITS HDU or Excel sheet")
    date_order: Any = _setting(
        None, "Whether day or month comes first in [dates](data.md#dates-and-times)"
    )
    time_unit: Any = _setting(None, "The unit of dates and times; null is days")
    time_origin: Any = _setting(None, "The date that they count from; null is 1970")
    labels: bool = _setting(False, "Whether `data.columns` may choose text, as `planets` needs")


@dataclass(frozen=True)
class Limits:
    megabytes: Positive = _setting(250, "The most that is read of a file, unpacked")
    rows: Natural = _setting(5_000_000, "The most rows of a file, or of a model's data")
    columns: Natural = _setting(10_000, "The most columns of a file")
    chains: Natural = _setting(100_000, "The most `chains` times `tempering.temperatures`")


@dataclass(frozen=True)
class Run:
    generations: Natural | None = _setting(None, "Stop after this many generations of sampling")
    max_seconds: Positive | None = _setting(
        600, "Stop after this much sampling time, counted across resumes, without warm-up"
    )
    total_seconds: Positive | None = _setting(
        None, "Stop after this much time [in all](#stopping-and-resuming)"
    )
    target_ess: Positive | None = _setting(
        2000,
        "Stop once [converged](results.md#has-it-converged) with this ESS for every count that "
        "varies, or for every monitored quantity if none does",
    )
    checkpoint_seconds: Positive = _setting(60, "The time between checkpoints")
    max_count: Natural = _setting(
        300, "A count beyond this, and beyond its prior's reach, stops the run as a runaway"
    )


@dataclass(frozen=True)
class Warmup:
    min_generations: Whole | None = _setting(
        None,
        f"The shortest warm-up; null is about {SHORTEST_WARMUP:,}, and depends on the model",
    )
    max_generations: Whole | None = _setting(
        None, f"The longest; null is {LONGEST_WARMUP:,}, or twice the shortest if that is more"
    )
    search: bool = _setting(True, "Begin with a [search](method.md#warm-up) for the modes")
    searches: Natural = _setting(5, "The most batches of searches")


@dataclass(frozen=True)
class Tempering:
    temperatures: Natural = _setting(1, "The size of each chain's [ladder](method.md#tempering)")
    hottest: Power = _setting(0, "The smallest power of the likelihood")
    escalate: bool = _setting(True, "Add a ladder if chains with default moves stay apart")


@dataclass(frozen=True)
class Storage:
    form: Literal["auto", "ledger", "snapshots"] = _setting(
        "auto", "`ledger` or `snapshots`; see [the format](#the-stored-format)"
    )
    thin: Natural = _setting(5, "The generations between stored draws")


@dataclass(frozen=True)
class Settings:
    model: Tree | None = _setting(
        None, "Set by the experiment: `_target_` names a function that returns a `Model`"
    )
    species: Tree = _setting({}, "Species that are passed to that function by name")
    rates: Literal["fixed_birth", "varying", "constant", "auto"] = _setting(
        "auto",
        "The [rule for births and deaths](method.md#rates-and-weights)",
        group=True,
    )
    birth: Tree = _setting("auto", "The [birth proposals](extending.md#choosing-moves)", group=True)
    mutation: Tree = _setting("auto", "The mutations", group=True)
    moves: Tree = _setting({}, "Births and mutations for one species alone")
    start: Tree | None = _setting(None, "Where the chains [start](models.md#a-chosen-start)")
    seed: Whole = _setting(0, "The same seed, settings and machine give the same draws")
    chains: Natural | Literal["auto"] = _setting(
        "auto",
        "`auto` is from 8 for long data or expensive calls to 256 for cheap likelihoods, and more"
        " on a GPU",
    )
    call_seconds: Positive | Literal["auto"] = _setting(
        "auto",
        "The cost of a call to a [black box](models.md#black-boxes); `auto` times it",
    )
    emulate: bool = _setting(True, "Use an emulator where calls are expensive")
    pool: Natural | Literal["all"] | None = _setting(
        None,
        "The number of workers for a NumPy function, or `all`",
    )
    cores: Natural | Literal["auto", "all"] = _setting(
        "auto", "The number of [threads](#several-cores-and-nodes), or `all`"
    )
    device: Device = _setting("auto", "`cpu`, `cuda` or `cuda:N`; see [GPUs](#gpus)")
    dtype: Literal["float64", "float32"] = _setting("float64", "Or `float32`")
    compile: Literal["auto", True, False] = _setting(
        "auto", "Whether to use [compiled code](#compilation)"
    )
    cuda_graphs: bool = _setting(True, "Whether to replay steps as CUDA graphs")
    output: Folder | None = _setting(
        None,
        "The run folder. Null is `runs/EXPERIMENT/DATE_TIME` on the command line, and memory in "
        "Python",
    )
    resume: bool = _setting(
        False,
        "Go on with the run in `output`, or start it if there is none",
    )
    overwrite: bool = _setting(False, "Replace the run in `output`")
    check: bool = _setting(
        False, "[Test the model](extending.md#checking-a-model-and-its-moves) instead of sampling"
    )
    species_order: Literal["rate", "turn"] = _setting(
        "rate", "Species compete by rate, or with `turn` each runs alone for a time"
    )
    span: Positive | None = _setting(
        None, f"The length of that turn, in the chain's time; null is {SPAN:g}"
    )
    data: Data = Data()
    run: Run = Run()
    warmup: Warmup = Warmup()
    tempering: Tempering = Tempering()
    storage: Storage = Storage()
    limits: Limits = Limits()
    progress: bool = _setting(True, "The progress bar")
    tensorboard: bool = _setting(True, "The [dashboard](results.md#the-dashboard)")
    report: bool = _setting(
        True, "The plots and `catalog.csv`; `summary.json` and `report.html` are always written"
    )


class Setting(NamedTuple):
    default: Any
    rule: Rule
    meaning: str
    group: bool


def spelt(value: Any) -> str:
    """`value` as it is written in an override."""
    return "null" if value is None else str(value).lower()


def past_limit(found: str, name: str, limit: float) -> str:
    """The refusal of data that are too large."""
    return (
        f"{found}, past limits.{name}={limit}. Use a part of the data, or raise limits.{name} "
        "if there is the memory and the time for all of it."
    )


def literal(text: str, unless: str = "(?!)") -> str:
    """`text` such that OmegaConf expands no `${`, `unless` what follows matches that pattern."""
    return re.sub(rf"(\\*)\$\{{(?!{unless})", r"\1\1\\${", text)


def as_yaml(config: dict[str, Any]) -> str:
    """Resolved settings as a file that gives the same again, whatever their paths hold."""

    def escaped(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: escaped(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(escaped, value))
        return literal(value) if isinstance(value, str) else value

    return OmegaConf.to_yaml(escaped(config))


def _rule(kind: Any) -> Rule:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return parts[1]
    if origin in (Union, UnionType):
        rules = [_rule(part) for part in parts]
        wanted = ", or ".join(rule.wanted for rule in rules)
        return Rule(lambda v: any(rule.accepts(v) for rule in rules), wanted)
    if kind is Any:
        return Rule(lambda v: True, "anything")
    choices = {bool: (True, False), NoneType: (None,)}.get(kind, parts)
    wanted = "one of " * (len(choices) > 1) + ", ".join(map(spelt, choices))
    return Rule(lambda v: any(type(v) is type(c) and v == c for c in choices), wanted)


def _flattened(section: Any, prefix: str = "") -> Iterator[tuple[str, Setting]]:
    for entry in fields(section):
        value = getattr(section, entry.name)
        if is_dataclass(value):
            yield from _flattened(value, f"{entry.name}.")
        else:
            yield prefix + entry.name, Setting(value, _rule(entry.type), **entry.metadata)


SETTINGS = dict(_flattened(Settings()))
"""By dotted name."""
SECTIONS = {name.partition(".")[0] for name in SETTINGS if "." in name}
