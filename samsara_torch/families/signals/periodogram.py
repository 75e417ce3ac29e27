"""Births of oscillating signals where the residual has power."""

import math

import torch
from torch import Tensor

from samsara_torch.families.signals import geometry
from samsara_torch.families.signals.chirp_grid import ChirpGrid
from samsara_torch.families.signals.likelihood import SignalLikelihood
from samsara_torch.families.signals.local import LocalSignalLikelihood
from samsara_torch.families.signals.templates import Template
from samsara_torch.model.coordinates import Warp
from samsara_torch.model.model import Model
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.proposals.base import WarmupSamples, categorical, log_normal
from samsara_torch.proposals.births import PriorBlend

_PEAK_CELLS = 6
"""On either side of a peak: two frequency bins."""
_PHASE_ERRORS = (1.2, 0.3, 1.5)
"""A birth's phase is a little wider than its posterior, and in this range: the cell's own width
sets the floor, and at the top the phase is nearly free."""
_CHAINS, _POOLED_CELLS = 4, 2**18
"""The residuals of so many chains are pooled, or fewer if they would exceed so many cells."""


def obstacle(model: Model, species: Species) -> str | None:
    """Why a periodogram cannot be had for `species`, if there is a reason."""
    template, likelihood = geometry.template_of(model, species), model.likelihood
    if template is None or None in (template.frequency, template.amplitude, template.phase):
        return "it needs a Template that names an amplitude, a frequency and a phase"
    assert isinstance(likelihood, SignalLikelihood)
    if isinstance(likelihood, LocalSignalLikelihood):
        return "its template is local; use birth=scan"
    if (
        likelihood.data["values"].is_complex()
        or likelihood.x.ndim > 1
        or len(likelihood.x.unique()) < 2
    ):
        return "it needs real data along one axis"
    if not species.limits.isfinite().all():
        return "it needs priors with finite bounds"
    low, high = species.periods.get(template.phase or "", (0, 0))
    if abs(high - low - 2 * math.pi) > 1e-6:
        return "its phase must be periodic over 2 pi"
    return None


def _natural_bounds(species: Species, parameter: str) -> tuple[float, float]:
    bounds = species.limits[:, species.names.index(parameter)]
    low, high = Warp.named(parameter).forward(bounds).tolist()
    return low, high


class Periodogram(ChirpGrid):
    """The cells of a template that names its roles, and the individuals that lie in them."""

    def __init__(self, likelihood: SignalLikelihood, species: Species, template: Template) -> None:
        self.species = species
        roles = (template.amplitude, template.frequency, template.chirp, template.phase)
        self.roles = [role or "" for role in roles]
        self.columns = [species.names.index(role) if role else -1 for role in self.roles]
        self.log_ranges = species.limits.diff(dim=0)[0].log().tolist()
        self.amplitudes, band = (_natural_bounds(species, role) for role in self.roles[:2])
        chirps = _natural_bounds(species, self.roles[2]) if self.roles[2] else (0.0, 0.0)
        super().__init__(likelihood, band, chirps, template.epoch)

    def parameters(self, cell: Tensor, inside: Tensor, amplitude: Tensor, phase: Tensor) -> Tensor:
        """Individuals [C, P] in `cell` [C], with `phase` at mid-time.

        `inside` [C, P], on [0, 1), places each in its cell, and other parameters in their bounds.
        """
        chirp = (
            self.first_chirp + (cell // self.bins + inside[:, self.columns[2]]) * self.chirp_width
        )
        middle = (self.first_bin + cell % self.bins + inside[:, self.columns[1]] - 0.5) * self.width
        frequency = middle - chirp * self.middle
        found = (amplitude, frequency, chirp, phase - self._advance(frequency, chirp))
        columns = list(torch.lerp(self.species.limits[0], self.species.limits[1], inside).unbind(1))
        for role, column, value in zip(self.roles, self.columns, found, strict=True):
            if role:
                columns[column] = Warp.named(role).inverse(value)
        return self.species.coordinates.wrap(torch.stack(columns, 1))

    def locate(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The cell, amplitude and mid-time phase [...] of `theta` [..., P], and a log density.

        That density is of the parameters, given the cell, per unit of amplitude and phase.
        """
        found = [
            Warp.named(role).forward(theta[..., column])
            if role
            else torch.zeros_like(theta[..., 0])
            for role, column in zip(self.roles, self.columns, strict=True)
        ]
        amplitude, frequency, chirp, phase = found
        row = ((chirp - self.first_chirp) / (self.chirp_width or 1)).floor().clamp(0, self.rows - 1)
        column = ((frequency + chirp * self.middle) / self.width).round() - self.first_bin
        covered = (column >= 0) & (column < self.bins)
        cell = torch.where(covered, row * self.bins + column, 0).nan_to_num(0).long()
        level = -math.log(self.width * (self.chirp_width or 1))
        logs = torch.zeros_like(amplitude)
        for i, name in enumerate(self.species.names):
            if name not in self.roles:
                level -= self.log_ranges[i]
            elif Warp.named(name) != Warp() and name != self.roles[3]:
                logs = logs + theta[..., i]
        logs = torch.where(covered, logs + level, -math.inf)
        return cell, amplitude, phase + self._advance(frequency, chirp), logs

    def _advance(self, frequency: Tensor, chirp: Tensor) -> Tensor:
        return (2 * math.pi * self.middle) * frequency + (math.pi * self.middle**2) * chirp

    def fitted(self, cell: Tensor, snr: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """The best allowed amplitude in `cell`, given its `snr`, and that amplitude's error."""
        error = self.power[cell % self.bins].rsqrt() / level
        return (snr.abs() * error).clamp(*self.amplitudes), error

    def shortlist(self, state: State, size: int) -> tuple[Tensor, Tensor]:
        """Each chain's best newcomers [C, size, P], and their gains in log-likelihood."""
        snr, level = self.scan(state)
        power, cell = snr.real.square().add_(snr.imag.square()).topk(min(size, snr.shape[1]))
        best = snr.gather(1, cell).to(torch.complex128)
        amplitude = self.fitted(cell, best, level[:, None])[0]
        inside = 0.25 + state.society.rand(cell.shape[1], len(self.species.names)) / 2
        values = self.parameters(
            *(x.flatten(0, 1) for x in (cell, inside, amplitude, best.angle()))
        )
        values = values.nan_to_num(-math.inf).clamp(*self.species.limits)
        return values.view_as(inside), power.double() / 2


def periodogram_of(model: Model, species: Species) -> Periodogram:
    template = geometry.terms_of(model, species)[0].template
    return Periodogram(geometry.likelihood_of(model), species, template)


class PeriodogramBirth(PriorBlend):
    """Newcomers at the peaks of the residual's chirped periodogram, frozen after warm-up.

    Amplitude and phase are drawn around their best fit in the chosen cell.

    Args:
        prior_share: The share of births that come from the prior, above 0 and below 1.
        rate: How often it is tried, relative to the other moves.
    """

    def setup(self) -> None:
        super().setup()
        reason = obstacle(self.model, self.species)
        self.require(reason is None, reason or "")
        self.cells = periodogram_of(self.model, self.species)
        self.independent = not self.species.prior.conditional

    def scans(self) -> bool:
        return len(self.species.names) == sum(map(bool, self.cells.roles))

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        views = geometry.stripped(
            self.model,
            self.species,
            state,
            min(_CHAINS, 1 + _POOLED_CELLS // (self.cells.rows * self.cells.bins)),
        )
        if found := geometry.pooled(self._table(*view) for view in views):
            shares, rows = found
            table = torch.cat([shares.log()[:, None], rows], 1)
            self.tuned = {"cumulative": shares.cumsum(0), "table": table}

    def _table(self, state: State, log_odds: float) -> tuple[Tensor, Tensor]:
        """Each cell's share [n] of births, and its best amplitude and phase with errors [n, 4]."""
        cells = self.cells
        snr, level = cells.scan(state)
        snr = snr[0].to(torch.complex128)
        index = torch.arange(len(snr), device=snr.device)
        amplitude, error = cells.fitted(index, snr, level.mean())
        centres = cells.parameters(
            index,
            amplitude.new_full((len(snr), len(self.species.names)), 0.5),
            amplitude,
            snr.angle(),
        )
        centres = centres.nan_to_num(-math.inf).clamp(*self.species.limits)[None]
        prior = self.species.prior.log_prob(centres, state.society)[0] - cells.locate(centres[0])[3]
        match = amplitude / error
        phase_error = (_PHASE_ERRORS[0] / (match * snr.abs()).sqrt()).clamp(*_PHASE_ERRORS[1:])
        logs = log_odds + prior + (2 * error * phase_error).log() + match * (snr.abs() - match / 2)
        shares = geometry.birth_shares(logs.view(cells.rows, cells.bins), _PEAK_CELLS)
        return shares, torch.stack([amplitude, error, snr.angle(), phase_error], 1)

    def sample(self, society: Society) -> Tensor:
        if not self.tuned:
            return self.species.prior.sample(society)
        cell, normal = categorical(self.tuned["cumulative"], society.rand()), society.randn(2)
        _, amplitude, error, phase, phase_error = (
            self.tuned["table"].index_select(0, cell).unbind(1)
        )
        # Most newcomers are as faint as the prior allows, so the draw is folded at that bound.
        least = self.cells.amplitudes[0]
        amplitude = least + (amplitude - least + error * normal[:, 0]).abs()
        turn = phase_error * normal[:, 1]
        phase = torch.where(turn.abs() <= math.pi, phase + turn, math.nan)
        inside = society.rand(len(self.species.names))
        return self.blend_sample(self.cells.parameters(cell, inside, amplitude, phase), society)

    def log_prob(self, theta: Tensor, society: Society) -> Tensor:
        if not self.tuned:
            return self.species.prior.log_prob(theta, society)
        cell, amplitude, phase, logs = self.cells.locate(theta)
        share, best, error, best_phase, phase_error = self.tuned["table"][cell].unbind(-1)
        mirrored = 2 * self.cells.amplitudes[0] - amplitude
        logs = (
            logs
            + share
            + torch.logaddexp(
                log_normal(amplitude - best, error), log_normal(mirrored - best, error)
            )
        )
        turn = (phase - best_phase + math.pi) % (2 * math.pi) - math.pi
        return self.blend_log_prob(logs + log_normal(turn, phase_error), theta, society)
