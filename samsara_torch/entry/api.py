"""`sample` and `check`: the way in from Python."""

import logging
import signal
import sys
from collections.abc import Mapping
from numbers import Real
from os import PathLike, fspath
from typing import Any

import torch

from samsara_torch._imports import set_aside
from samsara_torch.checking.selfcheck import CheckReport
from samsara_torch.entry.building import read_data
from samsara_torch.entry.config import OWN, assign, composed, validate
from samsara_torch.entry.job import Job, make_job
from samsara_torch.entry.run import Run
from samsara_torch.errors import ConfigError
from samsara_torch.model.model import Model
from samsara_torch.results.result import Result
from samsara_torch.settings import SETTINGS
from samsara_torch.tables.table import LEFT_OUT

log = logging.getLogger("samsara_torch")


def sample(model: Model | str, *overrides: str, **settings: Any) -> Result:
    """Sample a model's posterior until it has converged, or until a limit is reached.

    Args:
        model: A `Model`, or the name of a shipped experiment such as "gmm".
        overrides: As on the command line: "birth=mitosis", "run.target_ess=5000".
        settings: The same settings as keywords. A section takes a dict, `warmup={"search": False}`;
            those of `run`, `tempering` and `storage` can also stand alone, `generations=1000`.
            `birth` and `mutation` take a name, a move, a list of either, or a dict of moves by
            species. `pool` also takes any object with a `map`. Nothing is written unless `output`
            names a folder. For an experiment, `data` also takes the data themselves: a DataFrame,
            a table, a dict of columns, an array, or a tuple such as `(x, y, errors)`.

    Returns:
        The draws and the verdict. Ctrl-C ends the run, and returns the draws so far.
    """
    job = prepare(model, overrides, settings)
    if job.config["check"]:
        raise ConfigError("check=true is for the command line; in Python call samsara_torch.check.")
    _show_notes(job)
    with set_aside():
        result = Run(job).execute()
    for warning in result.warnings:
        log.warning("%s", warning)
    if result.summary["stopped_by"] == "terminate":
        raise SystemExit(128 + signal.SIGTERM)
    return result


sample.__doc__ = f"{sample.__doc__}\n    Settings, with their defaults:\n" + "\n".join(
    f"        {name}={setting.default!r}: {setting.rule.wanted}"
    for name, setting in SETTINGS.items()
)


def check(model: Model | str, *overrides: str, **settings: Any) -> CheckReport:
    """Test a model and its moves, and name any part that is wrong.

    It tests shapes, the incremental likelihood against the full one, each birth's density against
    its draws, and that each move recovers the prior. More `generations` find smaller errors.

    Args:
        model: As for `sample`.
        overrides: Likewise.
        settings: Likewise.

    Returns:
        A report to print, whose `passed` is true if every part is right.
    """
    return prepare(model, overrides, settings).check()


def prepare(model: Model | str, overrides: tuple[str, ...], settings: dict[str, Any]) -> Job:
    """The job that `sample`'s arguments describe."""
    if not isinstance(model, Model | str) or not all(isinstance(o, str) for o in overrides):
        raise ConfigError(
            "The first argument is a Model or an experiment's name, and the other positional "
            "ones are overrides such as 'seed=1'."
        )
    words = [f"+experiment={model}"] if isinstance(model, str) else []
    objects, values, data = {}, {}, None
    for key, value in settings.items():
        if key == "data" and isinstance(value, str | PathLike):
            values["data.path"] = fspath(value)
        elif key == "data" and not _are_settings(value):
            data = value
        elif key in ("birth", "mutation") and isinstance(value, str):
            words.append(f"{key}={value}")
        elif key in ("birth", "mutation") and _names(value):
            words.append(f"{key}=[{','.join(value)}]")
        elif key in ("birth", "mutation", "start") or (key == "pool" and _is_object(value)):
            objects[key] = value
        else:
            values[key] = _textual(value)
    config = composed([*words, *overrides])
    for key, value in values.items():
        assign(config, key, value)
    if data is not None and not isinstance(model, str):
        raise ConfigError("A Model has its data already, so data= would have no effect.")
    validate(config, in_memory=data is not None)
    table = None if data is None else read_data(config, data)
    job = make_job(config, None if isinstance(model, str) else model, table, **objects)
    job.command = _as_typed(model, overrides, settings)
    job.settle_device()
    return job


def _show_notes(job: Job) -> None:
    """Say what an experiment made of its data, unless the user's own logging has done so."""
    if job.table is None or log.isEnabledFor(logging.INFO):
        return
    for note in job.model.about.get("notes", ()):
        if note.startswith(LEFT_OUT):
            log.warning("%s", note)
        elif job.config["progress"]:
            print(note, file=sys.stderr)


def _are_settings(data: Any) -> bool:
    """Whether the keyword `data` holds settings such as `path`, and not columns."""
    if not isinstance(data, Mapping):
        return False
    return not any(
        _is_object(value) and not isinstance(value, PathLike) and key != "columns"
        for key, value in data.items()
    )


def _as_typed(model: Model | str, overrides: tuple[str, ...], settings: dict[str, Any]) -> str:
    """The call, with a name for each object and without the run's own folder."""

    def spelt(key: str, value: Any) -> str:
        if key == "data" and _is_object(_textual(value)) and not _are_settings(value):
            return key
        value = _textual(value)
        return repr(value) if not _is_object(value) or _names(value) or type(value) is dict else key

    words = [spelt("model", model), *(repr(word) for word in overrides if not OWN.match(word))]
    words += [
        f"{k}={spelt(k, v)}"
        for k, v in settings.items()
        if k.isidentifier() and not OWN.match(f"{k}=")
    ]
    words += [f"**{{{k!r}: {spelt(k, v)}}}" for k, v in settings.items() if not k.isidentifier()]
    return f"samsara_torch.sample({', '.join(words)})"


def _is_object(value: Any) -> bool:
    return not isinstance(value, Real | str | None)


def _names(value: Any) -> bool:
    return isinstance(value, list | tuple) and {type(item) for item in value} == {str}


def _textual(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _textual(item) for key, item in value.items()}
    if isinstance(value, PathLike):
        return fspath(value)
    return (
        str(value).removeprefix("torch.")
        if isinstance(value, torch.device | torch.dtype)
        else value
    )
