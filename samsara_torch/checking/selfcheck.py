"""Tests of a user's model and moves, one part at a time, so that a failure names its part."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from samsara_torch.checking import exactness
from samsara_torch.engine.options import Options
from samsara_torch.engine.sampler import Sampler
from samsara_torch.errors import SamsaraError
from samsara_torch.model.model import Model
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import Edit, Society, take
from samsara_torch.model.state import HOTTEST, State, Trial
from samsara_torch.proposals import density
from samsara_torch.proposals.base import Birth, Kernel, Metropolis, Mutation
from samsara_torch.proposals.births import PriorBirth
from samsara_torch.proposals.mutations import PriorMutation
from samsara_torch.proposals.plan import Choice, make_plan

_SOCIETIES = 24
"""Drawn from the prior for the tests of shapes and of the incremental likelihood."""
_DRAWS = 20_000
"""For the tests of densities and the prior's own means, whose errors are then below 1%."""


class _Wrong(Exception):
    pass


@dataclass
class Finding:
    part: str
    passed: bool
    detail: str


@dataclass
class CheckReport:
    """What `check` found. Print it; `passed` and `failures` are for scripts."""

    findings: list[Finding] = field(default_factory=list)

    @property
    def failures(self) -> list[Finding]:
        return [finding for finding in self.findings if not finding.passed]

    @property
    def passed(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        lines = [
            f"{'ok    ' if f.passed else 'WRONG '} {f.part}: {f.detail}" for f in self.findings
        ]
        wrong = "; ".join(finding.part for finding in self.failures)
        return "\n".join([*lines, f"Wrong: {wrong}." if wrong else "All checks passed."])


class SelfCheck:
    """Counts are limited to the smallest few, under a flat prior, so any model can be checked."""

    def __init__(
        self,
        model: Model,
        birth: Choice[Birth],
        mutation: Choice[Mutation],
        options: Options,
        generations: int,
    ) -> None:
        # Draws from the prior fit as badly as those of a hot chain.
        self.model = model.capped(3).heated()
        self.generations, self.report = generations, CheckReport()
        self.options = replace(options, warmup_min=400, warmup_max=400, compile=False, search=False)
        self.plan = make_plan(self.model, birth, mutation, options.temperatures > 1)
        self.statistics = exactness.label_free(self.model)
        slots = {
            n: max(1, (s.count.maximum or 0) + (not s.count.fixed))
            for n, s in self.model.species.items()
        }
        self.society = self.model.draw(_SOCIETIES, slots=slots, seed=options.seed)

    def run(self) -> CheckReport:
        functions = {"likelihood": self.model.likelihood, "joint prior": self.model.joint_prior}
        for part, function in functions.items():
            if function is not None:
                self._test(part, partial(self._function, function))
        if self.report.passed:
            self._test("incremental likelihood", self._incremental)
        if not self.report.passed:
            return self.report  # the moves cannot be judged on a broken model
        for name, birth in self.plan.births.items():
            part = f"birth {birth.label} of {name}"
            if self._test(f"{part}, density", partial(self._density, birth)):
                self._test(f"{part}, sampling", partial(self._recovers, {name: birth}, {}, 0.0))
        for move in self.plan.mutations:
            self._test(
                f"mutation {move.label} of {move.species.name}", partial(self._mutation, move)
            )
        return self.report

    def _test(self, part: str, test: Callable[[], str]) -> bool:
        try:
            with seeded(self.options.seed + 1), torch.no_grad():
                finding = Finding(part, True, test())
        except (_Wrong, SamsaraError) as error:
            finding = Finding(part, False, str(error))
        except Exception as error:
            finding = Finding(part, False, f"it raised {error.__cause__ or error!r}")
        self.report.findings.append(finding)
        return finding.passed

    def _function(self, function: Callable[[Society], Tensor]) -> str:
        society = self.society
        value = _shaped(function(society), (society.size,), "its result")
        if not (value < math.inf).all():
            row = int((~(value < math.inf)).nonzero()[0])
            raise _Wrong(f"it is {float(value[row])} at {society.individuals(row)}")
        filler = self.model.draw(
            society.size, slots={name: society[name].slots for name in society}
        )
        shuffled, refilled = {}, {}
        for name, p in society.populations.items():
            order = torch.rand(p.alive.shape).argsort(1)
            shuffled[name] = p.like(take(p.values, order), take(p.alive, order))
            refilled[name] = p.like(
                p.values.where(p.alive[..., None], filler[name].values), p.alive
            )
        _close(
            function(Society(refilled)),
            value,
            value,
            "it depends on empty slots; mask them with `alive` or `sum`",
        )
        _close(
            function(Society(shuffled)), value, value, "it depends on the order of the individuals"
        )
        _close(
            function(society.rows(slice(5, 8))),
            value[5:8],
            value[5:8],
            "it mixes the societies of a batch",
        )
        return "one value per society, whatever the slots' order and the empty slots hold"

    def _incremental(self) -> str:
        model, likelihood = self.model, self.model.likelihood
        usable = (
            (likelihood(self.society) + model.log_prior(self.society)).isfinite().nonzero()[:, 0]
        )
        if not len(usable):
            raise _Wrong(f"the posterior is zero at all of {_SOCIETIES} draws from the prior")
        state = State.of(
            model, self.society.rows(usable), torch.ones(len(usable), dtype=torch.float64)
        )
        for name, species in list(model.species.items()) * 3:
            society = state.society
            state.cache = likelihood.refresh(society, state.cache)
            population, total = society[name], likelihood(society)
            _close(
                state.cache["total"],
                total,
                total,
                "its cached total differs from the full likelihood",
            )
            removable = population.removable(species.count.minimum)
            if removable.any() and not species.count.fixed:
                full = (
                    likelihood(society.without_each(name, removable)).view(removable.shape)
                    - total[:, None]
                )
                quick = likelihood.leave_one_out(society, state.cache, name, removable).expand_as(
                    full
                )
                scale = total[:, None].expand_as(full)[removable]
                reason = f"leave_one_out differs from the full likelihood for {name}"
                _close(
                    quick[removable].clamp(min=-500), full[removable].clamp(min=-500), scale, reason
                )
            slot = (society.rand(1) * population.slots).long()
            values = species.with_free(
                take(population.values, slot), species.prior.sample(society)[:, None]
            )
            edit = Edit(name, slot, values, (society.rand(1) < 0.7) | ~take(removable, slot))
            trial = Trial(model, state, edit, torch.ones_like(removable[:, 0]))
            full, made = likelihood(trial.society) - total, trial.log_ratio.isfinite()
            reason = f"change differs from the full likelihood for {name}"
            _close(
                trial.change[made].clamp(min=-500), full[made].clamp(min=-500), total[made], reason
            )
            state = trial.commit(made & (society.rand() < 0.7))
        return "removals and edits agree with the full likelihood"

    def _density(self, birth: Birth) -> str:
        species, society = birth.species, self.society
        size = len(species.prior.names)
        _shaped(birth.sample(society), (society.size, size), "sample's result")
        slots = society[species.name].alive
        _shaped(birth.log_prob(birth.members(society), society), slots.shape, "log_prob's result")
        removable = society[species.name].removable(species.count.minimum)
        without = society.without_each(species.name, removable)
        full = birth.log_prob(birth.members(society).flatten(0, 1)[:, None], without).view(
            slots.shape
        )[removable]
        reason = "log_prob_members is not log_prob given the others; is `independent` rightly set?"
        _close(birth.log_prob_members(society)[removable], full, full, reason)

        # For normalised h and g and any f, E_h[f g / (h + g)] = E_g[f h / (h + g)], and both
        # sides are bounded. g is the prior, then a fit to the draws, which reaches a narrow h.
        society, coordinates = self.model.draw(_DRAWS), species.coordinates
        trial = birth.sample(society)
        trial = trial[species.prior.log_prob(trial[:, None], society)[:, 0] > -math.inf][:2000]
        fit = density.fit(
            coordinates.forward(trial), torch.ones_like(trial[:, 0]), 4, coordinates, species.spread
        )
        references = [
            (species.prior.sample(society), partial(species.prior.log_prob, society=society))
        ]
        if fit is not None:
            u = density.draw(fit, society.rand(), society.randn(size), coordinates)
            references.append(
                (coordinates.inverse(u), partial(density.log_density, fit, coordinates=coordinates))
            )
        centre, spread = (
            coordinates.forward(trial).mean(0),
            coordinates.forward(trial).std(0) + 1e-300,
        )

        def means(
            theta: Tensor, log_other: Callable[[Tensor], Tensor], sign: int
        ) -> exactness.Means:
            inside = species.prior.log_prob(theta[:, None], society) > -math.inf
            theta = theta.where(inside, species.free(species.example))[:, None]
            share = (
                (sign * (log_other(theta) - birth.log_prob(theta, society)))
                .sigmoid()
                .where(inside, 0)
            )
            u = ((coordinates.forward(theta[:, 0]) - centre) / spread).tanh().nan_to_num()
            columns = (share * torch.cat([torch.ones_like(share), u, u**2], 1)).T
            names = [
                "the total mass",
                *(f"the {m} of {p}" for m in ("mean", "spread") for p in species.prior.names),
            ]
            return {
                n: (float(c.mean()), float(c.std()) / _DRAWS**0.5)
                for n, c in zip(names, columns, strict=True)
            }

        worst = max(
            (
                exactness.compare(means(birth.sample(society), g, 1), means(draws, g, -1))
                for draws, g in references
            ),
            key=lambda comparison: comparison.errors,
        )
        if not worst.passed:
            raise _Wrong(
                f"log_prob is not the density of sample's draws: {worst.statistic} is off by "
                f"{worst.errors:.0f} standard errors"
            )
        return f"log_prob matches the draws (within {worst.errors:.1f} standard errors)"

    def _mutation(self, move: Mutation) -> str:
        society, name = self.society, move.species.name
        if move.useful:  # it would earn too little of the time on the prior to be judged
            move = copy.copy(move)
            move.automatic = False
        if isinstance(move, Metropolis):
            theta = move.members(society)[:, 0]
            new, log_ratio = move.candidate(theta, society)
            _shaped(new, theta.shape, "the candidate")
            _shaped(log_ratio, (society.size,), "the log ratio")
        # Births are made rare, or they would wash out the mutation's bias.
        births: dict[str, Birth] = {}
        if name in self.plan.births:
            births[name] = PriorBirth(rate=0.05 * move.rate)
        posterior = any(isinstance(x, Kernel) and not x.follows_beta for x in move.parts())
        return self._recovers(births, {name: move}, float(posterior))

    def _recovers(
        self, births: dict[str, Birth], mutations: dict[str, Mutation], beta: float
    ) -> str:
        """Sample with the given moves, and with the plainest ones for everything else."""
        births = {**dict.fromkeys(self.plan.births, PriorBirth(rate=0.3)), **births}
        trusted = dict.fromkeys(self.model.species, PriorMutation(rate=0.3))
        options = replace(self.options, beta=max(beta, HOTTEST), temperatures=1)
        sampler = Sampler(self.model, options, births, {**trusted, **mutations})
        found, tally = exactness.sampled_means(sampler, self.statistics, self.generations)
        comparison = exactness.compare(found, self._posterior if beta else self._prior)
        target = "the posterior that Metropolis-Hastings gives" if beta else "the prior"
        if not comparison.passed:
            hint = "; is a Hastings term or a Jacobian missing?" if mutations and not beta else ""
            raise _Wrong(f"it does not recover {target}: {comparison}{hint}")
        for name, move in mutations.items():
            if not tally[sampler.evolver.labels.index((name, move.label)), 1]:
                raise _Wrong("it was never accepted, so nothing can be said of it")
        return f"recovers {target} (within {comparison.errors:.1f} standard errors)"

    @cached_property
    def _prior(self) -> exactness.Means:
        return exactness.direct_means(self.model, self.statistics, _DRAWS, 0.0)

    @cached_property
    def _posterior(self) -> exactness.Means:
        options = replace(
            self.options, seed=self.options.seed + 1, warmup_min=1000, warmup_max=5000
        )
        return exactness.sampled_means(
            Sampler(self.model, options), self.statistics, 2 * self.generations
        )[0]


def _shaped(value: object, shape: tuple[int, ...], what: str) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != shape:
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise _Wrong(f"{what} must be a tensor of shape {tuple(shape)}, not {got}")
    return value


def _close(found: Tensor, expected: Tensor, scale: Tensor, reason: str) -> None:
    """`scale` is the size of the numbers whose rounding enters."""
    tolerance = 1e-6 * (1 + scale.abs().nan_to_num(posinf=0))
    wrong = ~((found == expected) | ((found - expected).abs() <= tolerance))
    if wrong.any():
        raise _Wrong(
            f"{reason} ({float(found[wrong][0]):.8g} against {float(expected[wrong][0]):.8g})"
        )
