"""Many steps of the background's and the noise's global parameters, as one compiled event.

The walk is reversible for the traced posterior given the sources, so it makes one proposal, which
the true posterior accepts or rejects in torch. Shapes: C chains, G globals, m whitened numbers.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from samsara_torch.families.signals.analysis.chart import chart_of
from samsara_torch.families.signals.filters.base import typical
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.skipping import in_turn
from samsara_torch.model.society import GLOBALS
from samsara_torch.model.state import State
from samsara_torch.native.expressions import Untraceable
from samsara_torch.native.routines import Routine, defined, routine, text
from samsara_torch.native.tracing import tracing

_STEPS = 5
"""In an event, per global. The four events between two walks of the sources then renew them."""
_NUMBERS = 300_000
"""The most that an event evaluates in all chains, which takes as long as its torch code."""
_FEWEST_STEPS = 3
"""With data too long for so many, a single step in torch is as good."""


@dataclass
class GlobalsWalk:
    model: Model
    routine: Routine
    constants: Tensor
    tables: Tensor

    def run(self, state: State, u: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates [C, G] after a walk from `u`, and the gains [C] of its log target.

        The columns of `factors` [C, G, G] are the posterior's principal axes, one width long.
        """
        u, gain = u.clone(memory_format=torch.contiguous_format), state.society.new_zeros()
        data = likelihood_of(self.model).without_sources(state)
        self.routine(
            rows=len(u),
            n=data.shape[1],
            steps=min(_STEPS * u.shape[1], _affordable(self.model, state)),
            k=self.constants,
            tables=self.tables,
            chosen=state.among(state.beta >= 0),
            beta=state.beta,
            factors=factors,
            data=data,
            u=u,
            gain=gain,
        )
        return u, gain.where(gain.isfinite(), math.inf)


def _affordable(model: Model, state: State) -> int:
    return max(_FEWEST_STEPS, _NUMBERS // (in_turn(state.beta) * len(likelihood_of(model).white)))


def build(model: Model, state: State) -> GlobalsWalk | None:
    """The walk, if the globals act on each point alone and on nothing else."""
    coordinates, likelihood = model.species[GLOBALS].coordinates, likelihood_of(model)
    if (
        not likelihood.globals_act_pointwise(state)
        or model.joint_prior is not None
        or any(species.prior.conditional for species in model.species.values())
        or coordinates.any_periodic
        or coordinates.any_discrete
        or _FEWEST_STEPS * len(likelihood.white) > _NUMBERS
    ):
        return None
    host = model if state.beta.is_cpu else place(model, "cpu")
    species, usual = host.species[GLOBALS], typical(host)
    chart, likelihood = chart_of(host, species), likelihood_of(host)
    try:
        with tracing() as tracer:
            data = tracer.points(likelihood.white[None], tables=True)
            values = chart.inverse(tracer.array(chart.forward(species.example[None]), "u"))
            usual = usual.replace(GLOBALS, usual[GLOBALS].like(values[None], usual[GLOBALS].alive))
            prior = species.prior.log_prob(values[None], usual) + chart.log_stretch(values).sum(1)
            ((each,),) = tracer.series(likelihood.densities(data, values), data.numel())
            write, given = tracer.graph.function, "const double *k, const double"
            source = write(f"log_prior({given} *u, double *out)", {"*out": tracer.reals(prior)[0]})
            along = "const double *x, int64_t n, double *out"
            head = f"densities({given} *tables, const double *u, {along})"
            source += write(head, {"out[i]": each}, loop=True)
    except Untraceable:
        return None
    steps = text(Path(__file__).with_suffix(".c"))
    built = routine(defined({"G": len(species.names)}) + source + steps)
    tables = torch.cat([likelihood.white[:0], *tracer.tables]).to(state.beta.device)
    constants = tables.new_tensor(tracer.graph.constants)
    return GlobalsWalk(model, built, constants, tables) if built else None
