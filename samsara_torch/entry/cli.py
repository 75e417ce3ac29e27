"""The command line: `python -m samsara_torch +experiment=gmm`, and `... report RUN_FOLDER`."""

import gc
import logging
import re
import shlex
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from samsara_torch.engine.shards import (
    connect,
    exchange,
    launched_ranks,
    process_group,
    serve,
    share,
)
from samsara_torch.entry.config import OWN, Config, plain, refuse_misspelt, validate
from samsara_torch.entry.devices import Claim, find_device
from samsara_torch.entry.interrupts import REASONS
from samsara_torch.entry.job import Job, engine_options, make_job
from samsara_torch.entry.loading import load
from samsara_torch.entry.move_choices import offering_moves
from samsara_torch.entry.own_configs import config_dir, own_configs_first
from samsara_torch.entry.paths import quoted, with_paths_as_text
from samsara_torch.entry.run import Run
from samsara_torch.errors import ConfigError, RankError, SamsaraError
from samsara_torch.model.calls import Calls
from samsara_torch.model.memory import limited
from samsara_torch.report.files import write_report
from samsara_torch.results import answer
from samsara_torch.results.result import Result
from samsara_torch.storage.folder import claim_folder
from samsara_torch.storage.ownership import PAGE
from samsara_torch.tables import is_pipe

_SHOWN = 12
"""Sources of a species in the terminal."""
_failures: list[int] = []


def main() -> None:
    gc.freeze()  # or every full collection walks through all that torch has imported
    if sys.argv[1:2] == ["report"]:
        sys.exit(_reporting_errors(lambda: _report(sys.argv[2:])))
    if _reporting_errors(lambda: refuse_misspelt(sys.argv[1:])):
        sys.exit(1)
    typed = sys.argv
    sweep = any(re.fullmatch(r"-m|--mu\w*|hydra\.mode=MULTIRUN", word) for word in typed)
    sys.argv = with_paths_as_text(typed, sweep)  # Hydra takes its words from nowhere else
    try:
        own = config_dir(typed[1:])
        with offering_moves(own), own_configs_first(own):
            hydra.main("pkg://samsara_torch.conf", "config", version_base="1.3")(_task)()
    finally:
        sys.argv = typed
    sys.exit(max(_failures, default=0))


def _task(config: DictConfig) -> None:
    status = _reporting_errors(lambda: _run(config))
    # One bad job does not end a sweep, but a signal does. A job on a cluster fails by itself.
    if status > 128 or (status and "BasicLauncher" not in HydraConfig.get().launcher._target_):
        sys.exit(status)
    _failures.append(status)


def _reporting_errors(action: Callable[[], int | None]) -> int:
    log = logging.getLogger("samsara_torch")
    if not log.handlers:
        log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with limited():
            return action() or 0
    except SamsaraError as error:
        print("Error:", error, *getattr(error, "__notes__", ()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Stopped. The last checkpoint stands; go on with resume=true.", file=sys.stderr)
        return 128 + signal.SIGINT


def _run(composed: DictConfig) -> int:
    config, context = plain(composed), HydraConfig.get()
    validate(config)
    for source in context.runtime.config_sources:
        if source.provider == "command-line":
            sys.path.insert(0, source.path)  # so that the user's modules can be imported
    if context.mode == RunMode.MULTIRUN:
        label = re.sub(r"[^\w=,.+-]+", "_", context.job.override_dirname)[:100]
        config["output"] = str(
            Path(str(config["output"] or context.sweep.dir), f"{context.job.num}_{label}")
        )
    if config["check"]:
        report = _alone(config).check()
        print(report)
        return 0 if report.passed else 1
    if launched_ranks() == 1:
        job = _alone(config)
        with _with_output(job, config["output"]):
            result: Result | None = Run(job).execute()
    else:
        result = _run_shared(config)
    if result is None:
        return 0
    _show(result)
    for number, reason in REASONS.items():
        if result.summary["stopped_by"] == reason:
            assert result.folder is not None
            words = _going_on(sys.argv[1:], result.folder, context.mode == RunMode.MULTIRUN)
            print(f"To go on: python -m samsara_torch {shlex.join(words)}")
            if _piped(config):
                print("Feed it the same data again.")
            return 128 + number
    return 0


def _going_on(words: list[str], folder: Path, sweep: bool) -> list[str]:
    """The command line that resumes the run in `folder`, which `words` began."""
    added, output = ["resume=true"], re.compile(r"\+*output=")
    # A folder that is named after the time would be another one by then.
    if not sweep or not any(output.match(word) and "${now:" not in word for word in words):
        words = [word for word in words if not output.match(word)]
        added.append(f"output={quoted(str(folder.parent if sweep else folder))}")
    words = [word for word in words if not re.match(r"\+*(resume|overwrite)=", word)]
    # Hydra takes overrides only in one unbroken run, between its flags.
    first = next((i for i, word in enumerate(words) if re.match(r"[+~\w./@]+=", word)), len(words))
    return [*words[:first], *added, *words[first:]]


def _command() -> str:
    """The command line of this job alone, for another folder."""
    context = HydraConfig.get()
    given = [s.path for s in context.runtime.config_sources if s.provider == "command-line"]
    words = [word for path in given for word in ("--config-dir", path)]
    words += [word for word in context.overrides.task if not OWN.match(word)]
    ranks = launched_ranks()
    launcher = "python" if ranks == 1 else f"torchrun --nproc-per-node {ranks}"
    return f"{launcher} -m samsara_torch {shlex.join(words)}"


def _piped(config: Config) -> bool:
    return config["data"]["path"] is not None and is_pipe(config["data"]["path"])


def _alone(config: Config) -> Job:
    job = make_job(config, command=_command())
    job.settle_device()
    return job


def _run_shared(config: Config) -> Result | None:
    """Take this process's part in a run under torchrun. Only rank 0 has a result."""
    with process_group() as rank:
        if rank:
            logging.getLogger("samsara_torch").setLevel(logging.ERROR)
        try:
            job = _agreed(config, _command())
            if rank:
                logging.getLogger("samsara_torch").setLevel(logging.WARNING)
                sampler = job.sampler(
                    share(engine_options(job.config, job.model, launched_ranks()))
                )
        except SamsaraError as error:
            if rank == 0 or isinstance(error, RankError):
                raise
            serve(error)
            return None
        if rank == 0:
            with _with_output(job, config["output"]):
                return Run(job, launched_ranks()).execute()
        with Calls().opened():
            serve(sampler)
    return None


def _agreed(config: Config, command: str = "") -> Job:
    """This rank's job, on the kind of device that every rank can use."""
    try:
        if _piped(config):
            raise ConfigError("Each rank would get a part of the pipe. Give data.path a file.")
        job = make_job(config, command=command)
        claim: Claim | SamsaraError = job.claim()
    except SamsaraError as error:
        claim = error
    claims = exchange(claim)
    job.settle_device(claims)
    connect(find_device(job.config["device"]))
    return job


@contextmanager
def _with_output(job: Job, given: str | None) -> Iterator[None]:
    """Unless an output was `given`, claim a new folder for the job, named after the time."""
    made: list[Path] = []
    if given is None:
        parent = Path("runs", HydraConfig.get().runtime.choices.get("experiment") or "run")
        made = [folder for folder in (parent, parent.parent) if not folder.exists()]
        job.config["output"] = claim_folder(parent / time.strftime("%Y-%m-%d_%H-%M-%S"))
        made.insert(0, Path(job.config["output"]))
    try:
        yield
    finally:
        with suppress(OSError):
            for folder in made:
                folder.rmdir()  # they are empty only if the run was refused


def _report(arguments: list[str]) -> int:
    if len(arguments) != 1:
        raise ConfigError("Usage: python -m samsara_torch report RUN_FOLDER")
    result = load(arguments[0])
    write_report(result)
    _show(result)
    return 0


def _show(result: Result) -> None:
    print(f"\n{result}")
    # A catalogue takes seconds to make, so only one that the report has made is shown.
    for catalog in (catalog for catalog in result._catalogs.values() if len(catalog)):
        rows = answer.leading_rows(catalog, result._about, _SHOWN)
        print(f"\n{len(rows) - 1} of {len(catalog)} in the catalogue: median [90% interval]")
        print(answer.text_table(rows))
    print(f"\nResults: {result.folder}\nOpen {PAGE} there in a browser.")
