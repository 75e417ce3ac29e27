"""One run from start to finish: warm up, sample until a limit, checkpoint along the way."""

import logging
import math
import signal
import time
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from samsara_torch.diagnostics import verdict
from samsara_torch.diagnostics.monitor import Monitor
from samsara_torch.engine.cost import CHEAP, cost_class
from samsara_torch.engine.sampler import Block, Sampler
from samsara_torch.engine.shards import Shards, share
from samsara_torch.entry.ending import Ending
from samsara_torch.entry.interrupts import REASONS, Abandoned, Requests, stop_requests
from samsara_torch.entry.job import Job
from samsara_torch.entry.opening import checkpoint_to_resume, describe_run
from samsara_torch.entry.progress import ProgressBar
from samsara_torch.errors import ConfigError, Disagreement, ModelError
from samsara_torch.model.calls import Calls
from samsara_torch.model.memory import limited
from samsara_torch.parallel.pool import Pool
from samsara_torch.report.dashboard import Dashboard
from samsara_torch.report.files import write_report
from samsara_torch.report.recent import Recent
from samsara_torch.results.result import Result
from samsara_torch.results.summary import summarise
from samsara_torch.settings import Settings, as_yaml
from samsara_torch.storage.folder import CHECKPOINT, DERIVED, HEADER, Store, segment_name
from samsara_torch.storage.ownership import CONFIG
from samsara_torch.storage.segments import SegmentBuffer
from samsara_torch.storage.trees import Tree

SEGMENT_BYTES = 2**23
"""Draws are written out at this size, which bounds memory."""
_SOONEST = 1.02
"""The least factor by which a run grows between two tests of convergence, which take time."""
_LATEST = 1.1
"""The largest such factor. It is also the one used when the run is long enough and only the verdict
is missing, since more frequent tests would pass more often by chance."""
_WARMUP_SHARE = 0.5
"""Warm-up's share of run.total_seconds. A run is trusted only once it is as long as its warm-up."""
_REPORT_SECONDS = 5
"""Of run.total_seconds, set aside for the catalogue and plots."""

_UNINSPECTED = "The fit has not been inspected yet. If the run has ended, use resume=true."

log = logging.getLogger("samsara_torch")


@dataclass
class Progress:
    """How far a run has got. Timings influence the draws only if they cut warm-up short."""

    tally: list[list[int]]
    target_ess: float | None
    generations: int = 0  # per chain, after warm-up
    checked_at: int = 0  # the generation of the last convergence check
    check_due: float = 0.0
    segments: list[int] = field(default_factory=list)  # draws per chain in each
    warmup_events: int = 0
    warmup_seconds: float = 0.0
    sampling_seconds: float = 0.0
    monitoring_seconds: float = 0.0
    compile_seconds: float = 0.0
    tempering: dict[str, Any] = field(default_factory=dict)
    warmup: dict[str, Any] = field(default_factory=dict)  # the sampler's findings
    doubts: dict[str, list[str]] = field(default_factory=dict)  # as of the last inspection
    stopped_by: str | None = None
    warmup_calls: int = 0
    calls: int | None = 0  # None once some have gone uncounted, in a CUDA graph or another rank
    failed_calls: int = 0
    disagreement: str | None = None  # how C differed from torch; the run then stays in torch


class Run:
    @limited()
    def __init__(self, job: Job, ranks: int = 1) -> None:
        self.begun = time.monotonic()
        if ranks > 1 and job.pool is not None:
            raise ConfigError("Under torchrun the ranks share the chains; drop pool, or torchrun.")
        self.calls, self.pool = Calls(), Pool(1 if job.pool is None else job.pool)
        # Ranks are always in the middle of an exchange, which one of them cannot leave.
        self.abandon_on = tuple(REASONS.values()) if ranks == 1 else ()
        self.store = Store(None if job.config["output"] is None else str(job.config["output"]))
        self._set_up(job, ranks)

    def _set_up(self, job: Job, ranks: int) -> None:
        self.job, self.config, self.model, self.limits = (
            job,
            job.config,
            job.model,
            job.config["run"],
        )
        with self.calls.opened():
            self.options = options = job.options(ranks)
            self.sampler: Sampler | Shards = (
                job.sampler(options) if ranks == 1 else Shards(job.sampler(share(options)))
            )
        if cost_class(options.call_seconds) != CHEAP:
            # So that the run's config.yaml repeats it on any machine.
            self.config = {**self.config, "call_seconds": options.call_seconds}
            if job.pool is None and not job.model.likelihood.traceable:
                log.info("Calls are slow. If they can run side by side, pool=all uses every core.")
        with self.calls.opened():
            self.header = describe_run(job, self.config, options, self.sampler)
        self.ending = Ending(self.model, self.store, options, self.config["report"])
        self._clear()

    def _clear(self) -> None:
        species, chains = self.header["model"]["species"], self.options.chains
        self.buffer = SegmentBuffer(species, chains, self.header["form"])
        self.monitor, self.recent, self.status = Monitor(species, chains), Recent(), ""
        self.progress = Progress([[0, 0] for _ in self.header["labels"]], self.limits["target_ess"])

    @limited()
    def execute(self) -> Result:
        with self.store.writing(self.config["resume"], self.config["overwrite"]):
            self._open()
            with stop_requests() as requests:
                with self.calls.opened(), self.pool.opened():
                    dashboard = self._sample(requests)
                result = self.ending.report(requests, dashboard, self.recent)
        if "terminate" in requests.reasons and self.progress.stopped_by != "terminate":
            raise SystemExit(128 + signal.SIGTERM)  # it came once the run itself had ended
        return result

    def _sample(self, requests: Requests) -> Dashboard:
        folder = self.store.folder if self.config["tensorboard"] else None
        while True:  # each new start gives up a GPU or compiled code, so there are two at most
            dashboard = Dashboard(folder, self.config, self.header, self.progress.generations)
            try:
                with closing(dashboard):
                    self._sample_and_save(requests, dashboard)
                return dashboard
            except Disagreement as error:
                self._start_over(str(error))

    def _start_over(self, disagreement: str) -> None:
        """Drop every draw, since the fault may have touched any, and warm-up's findings too."""
        alone, gpu = self.options.ranks == 1, self.options.device.type != "cpu"
        to_cpu = alone and gpu and self.config["device"] == "auto"
        where = "on the CPU" if to_cpu else "in torch"
        log.warning("%s The draws so far are dropped, and the run goes on %s.", disagreement, where)
        if to_cpu:
            self._set_up(
                replace(self.job, config={**self.job.config, "device": "cpu", "resume": False}), 1
            )
            self.store.write(HEADER, self.header)
        else:
            self._leave_compiled_code()
            self._clear()
            self.progress.disagreement = disagreement
        self.progress.warmup_seconds = time.monotonic() - self.begun
        self._checkpoint()
        self.store.remove_draws()

    def _leave_compiled_code(self) -> None:
        self.sampler.start_over()
        self.ending.options = replace(self.options, compile=False)

    def _sample_and_save(self, requests: Requests, dashboard: Dashboard) -> None:
        progress = self.progress
        try:
            try:
                progress.stopped_by = self._loop(requests, dashboard)
            except Abandoned:
                if self.abandon_on:
                    self.sampler.restore(self.sampler.marked())
                progress.stopped_by = requests.reasons[0]
            # With no time left, a look at the fit is not worth it if there can be no verdict.
            least = verdict.MIN_DRAWS if progress.stopped_by == "total_seconds" else 1
            if self.monitor.sums.draws >= least and progress.stopped_by != "target_ess":
                with suppress(Abandoned), requests.bounded("terminate"):
                    self._inspect()
        except (ModelError, ConfigError) as error:
            progress.stopped_by = "error"
            self._checkpoint()
            if self.store.folder is not None:
                error.add_note(f"The draws so far are in {self.store.folder}.")
            error.result = Result(self.store)
            write_report(error.result, full=False)
            raise
        self._checkpoint(derive=False)

    def _open(self) -> None:
        with self.calls.opened():
            checkpoint = checkpoint_to_resume(self.store, self.header, self.model)
        if checkpoint is None:
            self.store.write(HEADER, self.header)
            self._checkpoint()
        else:
            self._resume(checkpoint)
        if self.store.folder is not None:
            self.store.publish(CONFIG, as_yaml(self.config).encode())
            log.info("Writing to %s", self.store.folder)
            if self.config["tensorboard"]:
                log.info("Dashboard: tensorboard --logdir %s", self.store.folder)

    def _resume(self, checkpoint: Tree) -> None:
        species = self.header["model"]["species"]
        if checkpoint["progress"].get("disagreement"):
            self._leave_compiled_code()
        self.sampler.restore(checkpoint["sampler"])
        self.buffer.restore(checkpoint["books"])
        self.monitor = Monitor.from_state(species, self.options.chains, checkpoint["monitor"])
        fresh = {"target_ess": self.limits["target_ess"], "stopped_by": None}
        self.progress = Progress(**{**checkpoint["progress"], **fresh})
        spent = self.progress.warmup_seconds + self.progress.sampling_seconds
        self.begun -= spent + self.progress.compile_seconds
        log.info("Resuming at generation %d.", self.progress.generations)

    @limited()
    def _loop(self, requests: Requests, dashboard: Dashboard) -> str:
        """Run until a limit or a request to stop, and name it."""
        progress, saved = self.progress, time.monotonic()
        self.sampler.limit(self._warmup_allowance() - (saved - self.begun))
        with closing(ProgressBar(self.config["progress"], self.limits["generations"])) as bar:
            while True:
                with requests.bounded(*REASONS.values()):
                    if reason := self._limit_reached() or next(iter(requests.reasons), None):
                        return reason
                started, warm = time.perf_counter(), self.sampler.warm
                with requests.bounded(*self.abandon_on):
                    done = (
                        self.sampler.advance(self._time_left()) if warm else self.sampler.warm_up()
                    )
                self._count_calls(warm)
                if isinstance(done, Block):
                    self._take(done, started, dashboard, requests)
                    bar.sampling(progress.generations, self.status)
                else:
                    progress.warmup_events += done
                    self.sampler.mark()
                    progress.warmup_seconds += time.perf_counter() - started
                    progress.warmup = self.sampler.findings()
                    bar.warming(progress.warmup_events, progress.warmup)
                    dashboard.warming(progress.warmup)
                full = self.buffer.nbytes >= SEGMENT_BYTES
                if full or time.monotonic() - saved >= self.limits["checkpoint_seconds"]:
                    started = time.perf_counter()
                    self._checkpoint()
                    saved = time.monotonic()
                    if progress.generations:
                        progress.sampling_seconds += time.perf_counter() - started

    def _count_calls(self, sampling: bool) -> None:
        progress, calls, sampler = self.progress, self.calls, self.sampler
        if not isinstance(sampler, Sampler) or sampler.stepper.replays:
            progress.calls = None
        if not sampling:
            progress.warmup_calls += calls.made
        elif progress.calls is not None:
            progress.calls += calls.made
        progress.failed_calls += calls.failed
        calls.made = calls.failed = 0

    def _warmup_allowance(self) -> float:
        """Seconds after which warm-up is cut short."""
        limits, lengths = self.limits, self.config["warmup"]
        if limits["total_seconds"] is not None:
            return _WARMUP_SHARE * limits["total_seconds"]
        if (
            limits["max_seconds"] is None
            or lengths["min_generations"]
            or lengths["max_generations"]
        ):
            return math.inf
        return max(limits["max_seconds"], Settings.run.max_seconds or 0)

    def _inspect(self) -> list[str]:
        """Have the model's family look at the fit, and return the problems that it sees."""
        self.progress.doubts = {}  # in case it is given up
        doubts = self.sampler.doubts()
        self.progress.doubts = {key: list(found) for key, found in doubts._asdict().items()}
        return list(doubts.problems)

    def _shortfall(self) -> float:
        """The factor by which the run must grow to have its target ESS and its least length."""
        progress, warmup = self.progress, self.progress.warmup
        rows = self.options.chains * warmup.get("temperatures", self.options.temperatures)
        events = max(progress.generations * rows, int(np.sum(progress.tally)))
        # A run shorter than its warm-up may have missed the slow modes that held that up.
        least = progress.warmup_events - warmup.get("search_events", 0)
        ess = self.monitor.count_ess()
        return max(least / events, (self.limits["target_ess"] or 0) / ess if ess else math.inf)

    def _limit_reached(self) -> str | None:
        progress, limits, warmup = self.progress, self.limits, self.progress.warmup
        if (
            limits["target_ess"] is not None
            and 0 < progress.checked_at == progress.generations
            and self._shortfall() <= 1
            and not verdict.problems(self.monitor, warmup)
            and not self._inspect()
        ):
            return "target_ess"
        if limits["generations"] is not None and progress.generations >= limits["generations"]:
            return "generations"
        if limits["max_seconds"] is not None and progress.sampling_seconds >= limits["max_seconds"]:
            return "max_seconds"
        return "total_seconds" if progress.generations and self._time_left() <= 0 else None

    def _time_left(self) -> float:
        """Seconds of `run.total_seconds` that remain for sampling."""
        total = self.limits["total_seconds"] or math.inf
        if self.config["report"] and self.store.folder is not None:
            total -= min(_REPORT_SECONDS, total / 4)
        return total - (time.monotonic() - self.begun)

    def _take(self, block: Block, started: float, dashboard: Dashboard, requests: Requests) -> None:
        progress = self.progress
        draws, first = block.draws, int(block.draws.generations[0])
        whole_end = first + self.options.block
        end = max(progress.generations, min(block.end, self.limits["generations"] or whole_end))
        # If a limit cuts a block, the checkpoint stays at its start and an extension runs it again,
        # so later blocks do not depend on where a run was stopped.
        if end == whole_end:
            self.sampler.mark()
        if progress.generations == first:
            progress.tally = (np.array(progress.tally) + block.tally).tolist()
        if progress.generations > first or end < whole_end:
            draws = draws.select(
                (draws.generations >= progress.generations) & (draws.generations < end)
            )
        progress.generations, progress.tempering = end, self.sampler.tempering()
        if len(draws):
            self.buffer.add(draws)
        watching = time.perf_counter()
        if len(draws):
            self.monitor.add(draws, self.model)
            self.recent.add(draws)
            dashboard.trace(draws)
        if end == whole_end and end >= progress.check_due:
            short = self._shortfall()
            growth = min(max(short, _SOONEST), _LATEST) if short > 1 else _LATEST
            progress.checked_at, progress.check_due = end, growth * end
            worst = max(estimate.rhat for estimate in self.monitor.judged().values())
            self.status = f"ESS {self.monitor.count_ess():.0f}, R-hat {worst:.3f}"
        with suppress(Abandoned), requests.bounded(*REASONS.values()):
            dashboard.update(
                progress.generations,
                progress.sampling_seconds,
                lambda: summarise(self.header, asdict(progress), self.monitor),
                self.recent,
                self._derive,
            )
        now = time.perf_counter()
        progress.monitoring_seconds += now - watching
        progress.compile_seconds += block.compile_seconds
        progress.sampling_seconds += now - started - block.compile_seconds

    def _derive(self) -> dict[str, Any]:
        """Reconstruct from the latest draws, and store that for a run that never gets to finish."""
        return self.ending.derive(self.recent.societies())

    def _checkpoint(self, derive: bool = True) -> None:
        if self.buffer.blocks:
            segment = self.buffer.take()
            self.store.write(segment_name(len(self.progress.segments)), segment)
            self.progress.segments.append(len(segment["generations"]))
        doubts = self.progress.doubts or {"problems": [_UNINSPECTED]}
        checkpoint = {
            "config": self.config,
            "progress": {**asdict(self.progress), "doubts": doubts},
            "monitor": self.monitor.state(),
            "sampler": self.sampler.marked(),
            "books": self.buffer.state(),
        }
        self.store.write(CHECKPOINT, checkpoint)
        if derive and self.progress.generations and self.recent and not self.store.has(DERIVED):
            self._derive()
