"""What the moves share that work on a signal likelihood's cache in C, and nowhere else."""

from typing import Any

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry, sweep
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.events import Sweep, Swept
from samsara_torch.families.signals.noise import Noise
from samsara_torch.families.signals.patch_source import Walker
from samsara_torch.model.model import Model
from samsara_torch.model.skipping import compiled
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

_NEEDS_C = (
    "it needs the CPU, a C compiler, compile=auto or true, and a template and a prior that treat "
    "each number alike in plain arithmetic; mutation=auto uses it only where it can"
)


def obstacle(model: Model, species: Species) -> str | None:
    """Why a `CompiledSweep` cannot serve `species`, if there is a reason."""
    terms = geometry.terms_of(model, species)
    if reason := sweep.obstacle(model, species) if terms else geometry.NEEDS_TEMPLATE:
        return reason
    likelihood, chart = geometry.likelihood_of(model), chart_of(model, species)
    if likelihood.noisy or type(likelihood.noise) is not Noise or len(terms[0].shape) > 1:
        return "it needs one channel, with independent noise of a known level"
    if not chart.linear or not len(chart.shape) or chart.span or chart.coordinates.any_discrete:
        return "it needs a template that has an amplitude and a shape, and real parameters"
    if terms[0].shared or species.prior.conditional:
        return "its template or its prior takes a global parameter"
    if terms[0].formula.gaps is not None:
        return "its template is NaN in the gaps"
    return None if terms[0].formula.fusable else "its template leaves torch"


class CompiledSweep(Sweep):
    """Where C cannot be had, as on a GPU, such a default gets no time, and a choice is refused."""

    reshapes, compilable = True, False

    def setup(self) -> None:
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        self.chart = chart_of(self.model, self.species)
        self.term = geometry.terms_of(self.model, self.species)[0]

    def build(self) -> Walker | None:
        raise NotImplementedError

    def arguments(self, state: State) -> dict[str, Any]:
        """The routine's own, for a move that has anything `tuned`."""
        raise NotImplementedError

    def walker(self, state: State) -> Walker | None:
        found = compiled(state.beta, self, self.build)
        self.require(found is not None or self.automatic, _NEEDS_C)
        return found

    def sweep(self, state: State, chosen: Tensor, tuning: Tensor | None) -> Swept:
        society, cache, name = state.society, state.cache, self.species.name
        population, walk = society[name], self.walker(state)
        if not (walk and self.tuned):
            return Swept(population.values, chosen & False, chosen & False, cache)
        values, alive = (
            x.clone(memory_format=torch.contiguous_format)
            for x in (population.values, population.alive)
        )
        counts, table = torch.arange(population.slots + 1), self.species.count_table
        tally = counts.new_zeros((2, 1))
        walk(
            **self.arguments(state),
            chains=society.size,
            slots=population.slots,
            m=self.term.width,
            cached=f"single/{name}" in cache,
            axis=self.term.axis,
            scale=self.term.noise.scale,
            log_counts=table[counts.clamp(max=len(table) - 1)] + (counts + 1).double().lgamma(),
            beta=state.beta,
            chosen=chosen,
            values=values,
            alive=alive,
            residual=cache["residual"],
            each=cache[self.term.key],
            single=cache.get(f"single/{name}", torch.zeros(0, dtype=torch.float32)),
            power=cache.get(f"power/{name}", values.new_zeros(0)),
            tally=tally,
        )
        total = geometry.likelihood_of(self.model).total(cache)
        cache = cache | {"total": total, "stale": cache["stale"] | chosen}
        new = society.replace(name, population.like(values, alive))
        return Swept(values, tally[0], tally[1], cache, new)
