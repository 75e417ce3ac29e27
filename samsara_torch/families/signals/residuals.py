"""What is left in the data: a source that all chains missed, or noise that is not the model's."""

import math

import torch

from samsara_torch.families.signals.analysis.chart import chart_of
from samsara_torch.families.signals.filters import peaks
from samsara_torch.families.signals.model.likelihood import likelihood_of
from samsara_torch.families.signals.model.noise import SpectralNoise
from samsara_torch.families.signals.moves.surrogate import approximation
from samsara_torch.model.family import Doubts
from samsara_torch.model.model import Model
from samsara_torch.model.society import Edit, Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State, Trial
from samsara_torch.noise import checks, description
from samsara_torch.noise.covariance import Covariance

_LOUD = 10.0
"""Log odds for one more source. A chain in equilibrium shows such odds once in e^10 states."""
_CHAINS = 3
"""Chains whose residuals are searched for one more source."""
_THIN = 0.3
"""A bank with less of the templates that it needs is likely to miss a source."""


def doubts(model: Model, society: Society) -> Doubts:
    society = society.rows(slice(checks.CHAINS))
    society = Society({n: society[n].resized(society[n].slots + 1) for n in society})
    state, problems, cautions = State.of(model, society, society.new_zeros() + 1), [], []
    few = State.of(model, society.rows(slice(_CHAINS)), state.beta[:_CHAINS])
    for species in model.species.values():
        if species.count.fixed or not likelihood_of(model).is_signal(species.name):
            continue
        if not (chart_of(model, species).measured and chart_of(model, species).periods):
            continue
        if (missed := _missed(model, species, few)) is not None:
            problems.append(
                f"The residual still holds a loud {species.name} ({missed}), which no chain has "
                "taken up. Use warmup.search=true and mutation=auto, or raise "
                "warmup.min_generations."
            )
        if (coverage := peaks.filter_of(model, species).coverage) < _THIN:
            cautions.append(
                f"The search covers only {coverage:.1%} of the distinct templates of "
                f"{species.name}, so it may have missed a source. Narrow the priors, or for a "
                "chirp name the Template's roles."
            )
    return Doubts(problems, cautions, _misfit(model, state))


def _missed(model: Model, species: Species, state: State) -> str | None:
    """The parameters of a newcomer that all the chains would gain by, if there is one."""
    name, society = species.name, state.society
    frame = likelihood_of(model).frame(state, name, approximation(model, state, follow=False))
    found = peaks.find(peaks.filter_of(model, species), frame, 1, least=_LOUD / 2)
    rows = torch.arange(society.size, device=society.device)
    mass = found.log_mass.where(found.row == rows[:, None], -math.inf)
    if not (mass > -math.inf).any(1).all():
        return None
    best = mass.argmax(1)
    # The gain is taken again from the true likelihood, which may not be Gaussian.
    newcomer = Edit(name, society[name].vacancy(), found.values[best, None], rows[:, None] >= 0)
    room = society[name].count < (species.count.maximum or math.inf)
    odds = Trial(model, state, newcomer, room).log_ratio + society[name].count.log1p()
    prior = species.prior.log_prob(newcomer.values, society)[:, 0]
    if not (odds + (found.log_mass - found.gain)[best] - prior > _LOUD).all():
        return None
    values = found.values[best[0]].tolist()
    return ", ".join(f"{p}={x:.12g}" for p, x in zip(species.names, values, strict=True))


def _misfit(model: Model, state: State) -> list[str]:
    likelihood = likelihood_of(model)
    noise, x = likelihood.noise, likelihood.x
    ordered = x.ndim == 1 and not (noise.complex or isinstance(noise, SpectralNoise))
    white = likelihood.scores(state).where(noise.used, 0)
    law, size = likelihood.law, int(noise.used.sum())
    size = int(law.seen.sum()) if isinstance(law, Covariance) else size
    learned = likelihood.noisy or bool(law and law.names)
    return checks.misfits(
        white, size, x if ordered else None, law, learned, model.about.get("remedy")
    )


def noise_sentence(model: Model, society: Society) -> str:
    likelihood = likelihood_of(model)
    law = likelihood.law
    if sentence := description.described(model, society):
        return sentence
    if law is not None:
        return f"The noise was taken to be {law.label}."
    kind = "stationary" if isinstance(likelihood.noise, SpectralNoise) else "independent"
    size = "fitted" if likelihood.noisy else "given"
    return f"The noise was taken to be {kind} and Gaussian, of a {size} size."
