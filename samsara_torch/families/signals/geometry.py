"""The local shape of a signal likelihood, shared by the moves and the search that use it."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from samsara_torch.families.signals.laws import discounted
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.families.signals.templates import Template, Term
from samsara_torch.model.arithmetic import cholesky, solve_lower
from samsara_torch.model.likelihood import Cache
from samsara_torch.model.model import Model
from samsara_torch.model.species import Species
from samsara_torch.model.state import State

NEEDS_TEMPLATE = "it needs a template in a SignalLikelihood; use mutation=gaussian"
_MORTAL = (40.0, 12.0)
"""An individual worth more log-likelihood than the first, an SNR of 9, is taken to be always there.
One worth more than the second is there so often that births beside it must allow for it."""
SUREST = 70.0
"""Log odds beyond which a peak gets no births, and whose exponential single precision holds."""
_SURE_PEAKS = 1.2
"""Above 1, so that a peak's share of the births falls once its source is nearly always there."""


def likelihood_of(model: Model) -> SignalLikelihood:
    assert isinstance(model.likelihood, SignalLikelihood)
    return model.likelihood


def terms_of(model: Model, species: Species) -> list[Term]:
    likelihood = model.likelihood
    return likelihood.terms_of(species.name) if isinstance(likelihood, SignalLikelihood) else []


def coupled(model: Model) -> bool:
    """Whether a species' template depends on global parameters."""
    return isinstance(model.likelihood, SignalLikelihood) and model.likelihood.coupled


def template_of(model: Model, species: Species) -> Template | None:
    return next((term.template for term in terms_of(model, species)), None)


def steady_precision(cache: Cache) -> Tensor:
    """One over the variance [C, m] of the whitened residual. No signal has a say in it."""
    return 1 / cache["variance"] if "variance" in cache else torch.ones_like(cache["residual"])


def precision(cache: Cache) -> Tensor:
    """The same, but less at outliers if the noise has long tails. Such weights are for warm-up."""
    return discounted(steady_precision(cache), cache)


def needs_gaussian(model: Model) -> str | None:
    """Why a move that computes Gaussian likelihoods for itself cannot be used, if it cannot."""
    if not isinstance(model.likelihood, SignalLikelihood) or model.likelihood.law is None:
        return None
    return "the noise is not Gaussian; use mutation=fisher"


def stripped(
    model: Model, species: Species, state: State, chains: int
) -> Iterator[tuple[State, float]]:
    """Cold chains one by one, less the individuals that could die, and the log odds of one more.

    Their residuals show every place where a birth can be undone by a death.
    """
    cold = (state.beta == state.beta.max()).nonzero()[:chains]
    for row in cold:
        society = state.society.rows(row)
        population, likelihood = society[species.name], model.likelihood
        cache = likelihood.refresh(society, likelihood.prepare(society))
        change = likelihood.leave_one_out(society, cache, species.name, population.alive)
        table = species.count.table
        count = min(int(population.count), len(table) - 3)
        odds = math.log(count + 1) + float(table[count + 1] - table[count])
        for mortal in _MORTAL:
            kept = population.like(population.values, population.alive & (change < -mortal))
            rest = society.replace(species.name, kept)
            yield State.of(model, rest, society.new_zeros() + 1), odds


def pooled(tables: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor] | None:
    """The mean of several shares [n], and for each cell the row [n, X] with the largest."""
    sound = [(shares, rows) for shares, rows in tables if shares.isfinite().all()]
    if not sound:
        return None
    shares, rows = (torch.stack(parts) for parts in zip(*sound, strict=True))
    return shares.mean(0), rows.take_along_dim(shares.argmax(0)[None, :, None], 0)[0]


def birth_shares(log_odds: Tensor, reach: int) -> Tensor:
    """Shares of births [rows, n] for cells with the given log odds of holding a source.

    The cells within `reach` columns, in every row, form a peak. In proportion to the odds, one
    strong peak would take every birth. A peak's share follows its probability instead, and falls
    again once the source is nearly always there.
    """
    return log_birth_claims(log_odds, reach).softmax(0)


def log_birth_claims(log_odds: Tensor, reach: int) -> Tensor:
    """`birth_shares` before they are normalised: a faint peak's add up to about its probability."""
    log_odds = log_odds.nan_to_num(-math.inf, -math.inf)
    columns = torch.nn.functional.pad(log_odds.logsumexp(0), (reach, reach), value=-math.inf)
    peak = columns.unfold(0, 2 * reach + 1, 1).logsumexp(1)
    return tempered_odds(log_odds, peak).flatten()


def tempered_odds(log_odds: Tensor, peak: Tensor) -> Tensor:
    """The log share of the births for a part of a peak, given the log odds of both."""
    return log_odds - _SURE_PEAKS * torch.nn.functional.softplus(peak)


def newton(
    jacobian: Tensor, misfit: Tensor, free: Tensor, beta: Tensor, damping: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The Cholesky factor L [C, F, F] of the metric, and L^-1 gradient [C, F], over F = K * P.

    Coordinates that are not `free` [C, F] get a unit metric and no gradient.
    """
    rows = jacobian.flatten(1, 2)
    weight = free * beta[:, None].sqrt()
    metric = (rows @ rows.mT) * weight[:, :, None] * weight[:, None]
    ridge = metric.diagonal(dim1=1, dim2=2) * (1e-12 if damping is None else damping[:, None])
    factor = cholesky(metric + (1 + ridge).diag_embed())
    gradient = torch.bmm(misfit[:, None], rows.mT)[:, 0] * free * beta[:, None]
    return factor, solve_lower(factor, gradient[..., None])[..., 0]


def next_damping(damping: Tensor, improved: Tensor) -> Tensor:
    """Levenberg and Marquardt's rule, with a floor from which a failure recovers quickly."""
    return torch.where(improved, damping / 10, (damping * 30).clamp(min=1e-5))
