"""What is left in the data: a source that all chains missed, or noise that is not the model's."""

import math

import torch

from samsara_torch.families.signals import geometry, local_moves, peaks
from samsara_torch.families.signals.chart import chart_of
from samsara_torch.families.signals.noise import SpectralNoise
from samsara_torch.model import whiteness
from samsara_torch.model.family import Doubts
from samsara_torch.model.model import Model
from samsara_torch.model.society import Edit, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State, Trial

_LOUD = 10.0
"""Log odds for one more source. A chain in equilibrium shows such odds once in e^10 states."""
_THIN = 0.3
"""A bank with less of the templates that it needs is likely to miss a source."""


def doubts(model: Model, society: Society) -> Doubts:
    society = society.rows(slice(whiteness.CHAINS))
    society = Society({n: society[n].resized(society[n].slots + 1) for n in society})
    state, problems, cautions = State.of(model, society, society.new_zeros() + 1), [], []
    for species in model.species.values():
        terms = geometry.terms_of(model, species)
        if species.count.fixed or not terms or terms[0].stochastic:
            continue
        if not chart_of(model, species).measured:
            continue
        if (missed := _missed(model, species, state)) is not None:
            problems.append(
                f"The residual still holds a loud {species.name} ({missed}), which no chain has "
                "taken up. Use warmup.search=true and birth=auto, or raise warmup.min_generations."
            )
        if (coverage := peaks.coverage(model, species)) < _THIN:
            cautions.append(
                f"The search covers only {coverage:.1%} of the distinct templates of "
                f"{species.name}, so it may have missed a source. Narrow the priors, or for a "
                "chirp name the Template's roles."
            )
    return Doubts(problems, cautions + _misfit(model, state))


def _missed(model: Model, species: Species, state: State) -> str | None:
    """The parameters of a newcomer that all the chains would gain by, if there is one."""
    chart, name, society = chart_of(model, species), species.name, state.society
    term, rows = (
        geometry.terms_of(model, species)[0],
        torch.arange(society.size, device=society.device),
    )
    if local_moves.is_local(model, species):
        scans = [local_moves.scan(model, species, residual) for residual in state.cache["residual"]]
        values = torch.stack(
            [found[(snr * (match - snr / 2)).argmax()] for found, match, snr in scans]
        )
        jacobian = chart.in_spreads(values[:, None], term.linearised(values[:, None], {})[1])[:, 0]
        fisher = jacobian @ jacobian.mT
    else:
        values = peaks.shortlist(model, species, state)[0][:, 0]
        values, _, fisher = peaks.fitted(term, chart, state, rows, values)
    newcomer = Edit(name, society[name].vacancy(), values[:, None], rows[:, None] >= 0)
    room = society[name].count < (species.count.maximum or math.inf)
    odds = Trial(model, state, newcomer, room).log_ratio + society[name].count.log1p()
    if not (odds + peaks.log_volume(chart, values, fisher) > _LOUD).all():
        return None
    return ", ".join(
        f"{p}={x:.12g}" for p, x in zip(species.names, values[0].tolist(), strict=True)
    )


def _misfit(model: Model, state: State) -> list[str]:
    likelihood = geometry.likelihood_of(model)
    residual, noise = state.cache["residual"], likelihood.noise
    white = residual * geometry.steady_precision(state.cache).sqrt()
    if likelihood.law is not None:
        white = likelihood.law.scores(residual, white)
    ordered = likelihood.x.ndim == 1 and not (noise.complex or isinstance(noise, SpectralNoise))
    white = white.where(noise.used, 0)
    return whiteness.cautions(white, int(noise.used.sum()), likelihood.x if ordered else None)
