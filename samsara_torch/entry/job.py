"""From settings to a job: a model, its moves and the engine's options."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from samsara_torch.checking.selfcheck import CheckReport, SelfCheck
from samsara_torch.engine.capacity import (
    keep_freed_memory,
    require_chains,
    require_memory,
    require_rows,
    require_start,
)
from samsara_torch.engine.cost import CHEAP, call_seconds
from samsara_torch.engine.defaults import (
    FEWEST_LADDERS,
    default_chains,
    default_cores,
    default_rates,
    why_not_worth_a_gpu,
)
from samsara_torch.engine.faults import explained
from samsara_torch.engine.options import Options
from samsara_torch.engine.probe import why_not_on_device
from samsara_torch.engine.sampler import Sampler
from samsara_torch.engine.start import Start, starting_counts
from samsara_torch.entry.building import build_model, instantiated, read_data
from samsara_torch.entry.config import Config
from samsara_torch.entry.devices import Claim, find_device, why_not_gpus
from samsara_torch.errors import ConfigError
from samsara_torch.model.counts import DefaultCount
from samsara_torch.model.memory import limited
from samsara_torch.model.model import Model
from samsara_torch.model.society import GLOBALS
from samsara_torch.native import threads
from samsara_torch.proposals.base import Birth, Mutation
from samsara_torch.proposals.plan import Choice
from samsara_torch.settings import LONGEST_WARMUP, SHORTEST_WARMUP, SPAN
from samsara_torch.storage.folder import CHECKPOINT, HEADER, Store
from samsara_torch.tables import Table

log = logging.getLogger("samsara_torch")


@dataclass
class Job:
    config: Config
    model: Model
    birth: Choice[Birth]
    mutation: Choice[Mutation]
    start: Start
    pool: Any = None
    command: str = ""
    """What a user would type to get this job."""
    table: Table | None = None
    """The user's data, if an experiment was given any."""

    @limited()
    def options(self, ranks: int = 1) -> Options:
        keep_freed_memory()  # the defaults probe the model with large batches
        cores = self._cores()
        with threads.sharing(1):  # what they find of it must not depend on the cores either
            return replace(engine_options(self.config, self.model, ranks), cores=cores)

    def _cores(self) -> int:
        wanted = self.config["cores"]
        return wanted if isinstance(wanted, int) else default_cores(every=wanted == "all")

    @limited()
    def sampler(self, options: Options) -> Sampler:
        require_start(self.model, starting_counts(self.model, self.start), options)
        return Sampler(self.model, options, self.birth, self.mutation, self.start)

    def claim(self) -> Claim:
        """What this process can run the model and its moves on."""
        config, name = self.config, self.config["device"]
        try:
            device = find_device(name)
        except ConfigError as error:
            if name != "auto":
                raise
            return Claim(reason=str(error))
        if device.type == "cpu":
            return Claim()
        if name == "auto" and _resumed(config).get("device") == "cpu":
            return Claim(reason="The run that is being resumed began there.")
        if name == "auto" and not self.model.likelihood.traceable:
            return Claim(
                reason="The likelihood leaves torch, so a GPU would wait for it at every step. "
                "device=cuda uses one all the same."
            )
        chains = None if config["chains"] == "auto" else config["chains"]
        if (
            name == "auto"
            and not _resumed(config)
            and (
                small := why_not_worth_a_gpu(
                    self.model, chains, config["run"]["target_ess"], self._cores()
                )
            )
        ):
            return Claim(reason=f"{small} device=cuda uses one all the same.")
        tempered, dtype = config["tempering"]["temperatures"] > 1, getattr(torch, config["dtype"])
        found = why_not_on_device(self.model, self.birth, self.mutation, tempered, device, dtype)
        if found:
            return Claim(
                reason=f"On {device}, {found}. Make each tensor outside the function, or on the "
                "device of its arguments, as x.new_tensor(...) does; or use device=cpu."
            )
        return Claim(str(torch.cuda.get_device_properties(device).uuid))

    def settle_device(self, claims: Sequence[Claim] | None = None) -> None:
        """Change the settings to the CPU if this process's claim, or any rank's, calls for it."""
        if reason := why_not_gpus(self.config["device"], claims or [self.claim()]):
            log.warning("Running on the CPU. %s", reason)
            self.config = {**self.config, "device": "cpu"}

    @limited()
    def check(self) -> CheckReport:
        options = engine_options(self.config, self.model)
        generations = self.config["run"]["generations"] or max(600, 50_000 // options.chains)
        with explained("setting up"):
            check = SelfCheck(self.model, self.birth, self.mutation, options, generations)
        return check.run()


@limited()
def make_job(
    config: Config, model: Model | None = None, table: Table | None = None, **objects: Any
) -> Job:
    """Build what `config` describes, but for the `model`, `table` and `objects` that are given."""
    if model is None:
        table = read_data(config) if table is None else table
        model = build_model(config, table)
        for note in model.about.get("notes", ()):
            log.info("%s", note)
    elif config["model"] or config["species"] or config["data"]["path"]:
        raise ConfigError("A Model was passed, so an experiment or data.path would have no effect.")
    require_rows(model, config["limits"]["rows"])
    for name, species in model.species.items():
        if isinstance(species.count, DefaultCount):
            log.warning("Count prior of %r: %s. Give count= to choose one.", name, species.count)
    for name, entry in config["moves"].items():
        if name not in model.species or not set(entry) <= {"birth", "mutation"}:
            raise ConfigError(
                f"moves.{name} must name one of the species {list(model.species)}, and hold only "
                "birth and mutation."
            )
    parts = {kind: _moves(config, model, kind) for kind in ("birth", "mutation")}
    objects = {**parts, "start": config["start"], "pool": config["pool"], **objects}
    job = Job(config, model, table=table, **objects)
    if job.pool is not None and model.likelihood.traceable:
        raise ConfigError(
            "pool would have no effect: this likelihood takes all chains at once, in torch. Write "
            "it as a NumpyLikelihood, or share the chains among processes with torchrun."
        )
    return job


def _resumed(config: Config) -> dict[str, Any]:
    """The engine's options in the run that is being resumed; empty if there is none."""
    if not config["resume"] or config["output"] is None:
        return {}
    store = Store(str(config["output"]))
    return store.header()["engine"] if store.has(CHECKPOINT) and store.has(HEADER) else {}


def _moves(config: Config, model: Model, kind: str) -> dict[str, Any]:
    chosen, used = {}, False
    for name, species in model.species.items():
        own = config["moves"].get(name, {}).get(kind)
        shared = name != GLOBALS and not (kind == "birth" and species.count.fixed)
        if own or shared:
            group, used = own or config[kind], used or not own
            chosen[name] = [instantiated(node, f"{kind}.{key}") for key, node in group.items()]
    if not used and list(config[kind]) != ["auto"]:
        raise ConfigError(f"{kind}={','.join(config[kind])} would have no effect on any species.")
    return chosen


@limited()
def engine_options(config: Config, model: Model, ranks: int = 1) -> Options:
    device, temperatures = find_device(config["device"]), config["tempering"]["temperatures"]
    least, most = config["warmup"]["min_generations"], config["warmup"]["max_generations"]
    if most is None:
        most = max(LONGEST_WARMUP, 2 * (least or 0))
    improper = [name for name, species in model.species.items() if not species.count.proper]
    if temperatures > 1 and improper:
        raise ConfigError(
            f"Tempering needs a proper count prior for {improper}, or hot chains run away. "
            "Use a Poisson prior or set a maximum."
        )
    # A run goes on as it began, whatever a timer says today.
    chains, rates, seconds = config["chains"], config["rates"], config["call_seconds"]
    begun, dtype = _resumed(config), getattr(torch, config["dtype"])
    # The defaults probe the model, which on long data is itself slow and large.
    fewest = FEWEST_LADDERS if chains == "auto" else max(1, chains // ranks)
    if fewest * temperatures <= config["limits"]["chains"]:  # or that is the limit to name
        smallest = Options.of(config, chains=fewest, rates=rates, device=device, dtype=dtype)
        slots = {name: species.count.minimum + 2 for name, species in model.species.items()}
        require_memory(model, slots, smallest)
    if rates == "auto":
        rates = begun.get("rates") or default_rates(model)
    if seconds == "auto" and (begun or ranks > 1):  # ranks might not agree on a time
        seconds = begun.get("call_seconds", CHEAP)
    elif seconds == "auto":
        with explained("setting up"):
            seconds = call_seconds(model, device)
    if chains == "auto":
        with explained("setting up"):
            each = default_chains(model, device, temperatures, seconds, config["run"]["target_ess"])
            chains = begun.get("chains", ranks * each)
    if_fast = None
    if least is None:
        if_fast = min(model.family.shortest_warmup(model, max(1, chains // ranks)), most)
        least = min(max(SHORTEST_WARMUP, if_fast), most)
    options = Options.of(
        config,
        chains=chains,
        ranks=ranks,
        device=device,
        dtype=dtype,
        rates=rates,
        call_seconds=seconds,
        span=config["span"] or SPAN,
        warmup_min=least,
        warmup_min_if_fast=if_fast,
        warmup_max=most,
    )
    require_chains(model, options, config["limits"]["chains"])
    return options
