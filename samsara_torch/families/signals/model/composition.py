"""What the data are made of: the noise, and a term for each template, background and variance."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import cast

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.signals.model.correlated import CorrelatedLaw, NoiseModel
from samsara_torch.families.signals.model.formula import Formula
from samsara_torch.families.signals.model.laws import PoissonLaw
from samsara_torch.families.signals.model.noise import MarginalNoise, Noise, SpectralNoise
from samsara_torch.families.signals.model.numpy_formula import NumpyFormula
from samsara_torch.families.signals.model.series import Series
from samsara_torch.families.signals.model.templates import NumpyTemplate, Template, Term
from samsara_torch.families.signals.parts.backgrounds import Background
from samsara_torch.model.likelihood import Curve, Likelihood, find_species
from samsara_torch.model.memory import limited
from samsara_torch.model.society import GLOBALS, Society
from samsara_torch.model.species import Species
from samsara_torch.noise import changes, posterior
from samsara_torch.noise.covariance import Covariance
from samsara_torch.noise.law import Law
from samsara_torch.noise.terms import NoisePart

Given = Template | Callable[..., Tensor]
Templates = Mapping[str, Given]


class Composition(Likelihood):
    """The parts of a `SignalLikelihood`, which documents the arguments, and their sum as curves."""

    law: Law | None = None
    """Of the noise, unless that is independent and Gaussian."""
    replaces_noise = False
    """True if the globals' stochastic term is the whole spectrum, and not an addition to one."""

    @limited()
    def __init__(
        self,
        x: ArrayLike,
        data: ArrayLike | None,
        templates: Templates,
        sigma: ArrayLike | Callable[..., Tensor] | NoisePart | NoiseModel | None = None,
        *,
        spectrum: ArrayLike | Callable[[Tensor], ArrayLike] | None = None,
        background: ArrayLike | Given | Background | None = None,
        stochastic: Templates | None = None,
        mask: ArrayLike | None = None,
    ) -> None:
        if (sigma is None) == (spectrum is None):
            raise ConfigError("Give the noise as either sigma or spectrum.")
        correlated = sigma if isinstance(sigma, NoiseModel) else None
        if isinstance(sigma, NoiseModel):
            sigma = NoisePart(1.0, sigma.priors, law=partial(CorrelatedLaw, sigma))
        part = sigma if isinstance(sigma, NoisePart) else None
        if isinstance(sigma, NoisePart):
            sigma = sigma.sigma
        summed = part is not None and sigma is None
        self.series = series = Series(x, data, sigma, mask)
        if summed or (part and part.law) or isinstance(background, Background):
            _require_plain(series)
        self.x, self.cautions = series.x, series.cautions
        self.data = {"x": series.x, "values": series.values, "used": series.used}
        self.means, self.variances = dict(templates), dict(stochastic or {})
        self.known = series.values.new_zeros(())  # a background that has no parameters
        self.sigma = sigma if callable(sigma) else None
        self.linear = background if isinstance(background, Background) else None
        self.own_globals = dict(part.priors) if part else {}
        # The noise up to one factor, if that is all that is unknown of it.
        shape = part.shape if part else series.sigma
        integrated = False
        if isinstance(background, Background):
            background.check(series)
            integrated = (summed or shape is not None) and not stochastic and background.integrable
            if not integrated:
                self.own_globals = background.priors(series) | self.own_globals
            background = None if integrated else background.function(series.x)
        if callable(background) or isinstance(background, Template):
            self.means[GLOBALS] = background
        elif background is not None:
            self.known = series.fixed(background, "background")
        if summed:
            assert part is not None
            self._use_covariance(part, self.linear if integrated else None)
        elif integrated:
            assert self.linear is not None and shape is not None
            widths = series.fixed(shape, "sigma")
            if self.sigma is not None:  # for numbers near one, as below
                widths = widths * self.linear.scatter(series) / widths[series.used].median()
            self._use(MarginalNoise(series, widths, self.linear.basis(series.x, True)))
        elif part and part.count:
            self._use(Noise(series, PoissonLaw.guide(series, part.count)))
        elif spectrum is not None and _takes_parameters(spectrum):
            if GLOBALS in self.variances:
                raise ConfigError("With a spectrum of globals, put all global noise into it.")
            # Any density will do for whitening; that of the data as white noise keeps it near one.
            usual = 2 * (series.step() or 1) * (float(series.values.abs().square().mean()) or 1)
            self.variances[GLOBALS], self.replaces_noise = cast(Given, spectrum), True
            self._use(SpectralNoise(series, usual))
        elif spectrum is not None:
            self._use(SpectralNoise(series, spectrum))
        elif series.sigma is not None and correlated is None:
            self._use(Noise(series, series.sigma))
        elif GLOBALS in self.variances:
            raise ConfigError("With sigma as a function, put all global noise into that function.")
        else:
            # Any scale will do for whitening; the data's own keeps the numbers near one.
            self._use(Noise(series, _usual_size(series)))
        self.part = part
        self.groups = next(
            (p.groups for p in (self.linear, part) if p and p.groups is not None), None
        )
        if stochastic and (correlated or summed or (part and part.count)):
            raise ConfigError(
                "This noise has no variance at each point to add to; drop stochastic."
            )

    def _use_covariance(self, part: NoisePart, integrated: Background | None) -> None:
        series, size = self.series, _usual_size(self.series)
        self._use(Noise(series, size))
        basis = None if integrated is None else integrated.basis(series.x, True)
        given = series.x, series.values, series.used, 1 / float(size), basis
        self.law = law = Covariance(part.terms, *given)
        self.own_species = law.own_species

    def _use(self, noise: Noise) -> None:
        self.noise = noise
        known = self.sigma is None and not self.replaces_noise
        self.floor = (torch.ones_like(noise.used) if known else ~noise.used).double()
        self.white = noise.whiten((self.data["values"] - self.known)[None, None])[0, 0]
        self.known_white = noise.whiten(self.known.expand(1, 1, *noise.shape))[0, 0]
        self.size = len(self.white)
        self.layout = (math.prod(noise.shape[:-1]), len(noise.axis), -1)  # channels, points, parts

    def make_terms(self, species: Mapping[str, Species]) -> None:
        """Set `terms` and `law`, now that the model's species are known."""
        shared = species[GLOBALS].names if GLOBALS in species else ()
        groups = [dict(self.means), dict(self.variances)]
        if self.sigma is not None:
            groups[1][GLOBALS] = self.sigma
        if not shared:
            self._without_globals(*(group.pop(GLOBALS, None) for group in groups))
        self.terms = [
            self._term(template, find_species(species, name, simplex=False), shared, bool(noisy))
            for noisy, group in enumerate(groups)
            for name, template in group.items()
        ]
        for term in self.terms:
            term.settle(species, self.data["used"])
        if self.part and self.part.law:
            self.law = self.part.law(self.noise, self.data["values"])
        if self.law:
            self.law = copy.copy(self.law)
            self.law.connect(species)
        if isinstance(self.law, Covariance):
            taken = {name for term in self.terms for name in term.formula.parameters}
            self.law.alone = taken.isdisjoint(self.law.names)

    def connect(self, species: Mapping[str, Species]) -> None:
        self.make_terms(species)
        self.traceable = self.traceable and not any(term.opaque for term in self.terms)
        self.varying = [name for name, member in species.items() if not member.count.fixed]
        served = GLOBALS, *(self.law.species if self.law else ())
        missing = [name for name in species if name not in served and not self.terms_of(name)]
        if missing:
            raise ConfigError(f"The species {missing} have no template.")
        self.coupled = any(term.shared for term in self.terms)
        noisy = [term.name for term in self.terms if term.stochastic]
        self.noisy = bool(noisy)
        # A noise level that falls by many decades would be lost in a sum of steps.
        self.replaced = noisy == [GLOBALS]

    def _formula(self, given: Given, name: str, names: Sequence[str], stochastic: bool) -> Formula:
        series, is_sigma = self.series, stochastic and name == GLOBALS and self.sigma is not None
        role, unit = f"the template of {name!r}", series.units[0]
        if is_sigma:
            role, unit = "sigma", series.sigma_unit
        elif stochastic:
            unit = series.variance_unit(isinstance(self.noise, SpectralNoise))
        elif name == GLOBALS:
            role = "the background"
        function = given.function if isinstance(given, Template) else given
        if not isinstance(given, NumpyTemplate):
            return Formula(function, role, names, series.units, unit, is_sigma)
        formula = NumpyFormula(function, role, names, series.units, unit, is_sigma)
        formula.batched = given.batched
        return formula

    def _term(self, given: Given, species: Species, shared: Sequence[str], noisy: bool) -> Term:
        template = given if isinstance(given, Template) else Template(given)
        formula = self._formula(given, species.name, [*species.names, *shared], noisy)
        axis = self.noise.axis if noisy else self.x
        if species.name == GLOBALS and (caution := formula.suspicion(shared)):
            self.cautions = [*self.cautions, caution]
        return Term(template, formula, species, axis, self.noise, noisy)

    def _without_globals(self, background: Given | None, variance: Given | None) -> None:
        """A background or a sigma that has no parameters to depend on is evaluated once."""
        noise, used = self.noise, self.data["used"]
        if background is not None:
            formula = self._formula(background, GLOBALS, (), False)
            if formula.suspicion(()):
                raise ConfigError(
                    "A background of parameters needs Model(globals=...). If it is a function of "
                    "x alone, name its argument x."
                )
            self.known = self.series.fixed(formula.once(self.x, used), "background")
        if variance is not None:
            if self.sigma is None:
                what = (
                    "spectrum with parameters"
                    if self.replaces_noise
                    else "stochastic term of 'globals'"
                )
                raise ConfigError(f"A {what} needs Model(globals=...).")
            formula, self.sigma = self._formula(variance, GLOBALS, (), True), None
            noise = Noise(self.series, formula.once(self.x, used).sqrt())
        self._use(noise)

    def terms_of(self, name: str) -> list[Term]:
        return [term for term in self.terms if term.name == name]

    def signal_term(self, name: str) -> Term:
        return next(term for term in self.terms_of(name) if not term.stochastic)

    def is_signal(self, name: str) -> bool:
        """Whether `name` is a population that adds to the data's mean, and not to the noise."""
        terms = self.terms_of(name)
        return name != GLOBALS and bool(terms) and not any(term.stochastic for term in terms)

    def signal(self, society: Society, name: str | None = None) -> Tensor:
        """The summed templates [B, *data.shape] of one species, or of all."""
        total = torch.zeros_like(self.data["values"]) + society.new_zeros(
            *[1] * len(self.noise.shape)
        )
        if name is None:
            total = total + self.known
        for term in self.terms:
            if not term.stochastic and name in (None, term.name):
                population = society[term.name]
                each = term.only(population.values, society.globals, population.alive)
                total = total + population.sum(each)
        return total

    def curves(self) -> dict[str, Curve]:
        values = torch.where(self.data["used"], self.data["values"], math.nan).reshape(
            -1, len(self.x)
        )
        x = self.x if self.x.ndim == 1 else torch.arange(len(self.x))
        parts = (
            {"": torch.real}
            if not values.is_complex()
            else {"_real": torch.real, "_imaginary": torch.imag}
        )
        names = [term.name for term in self.terms if not term.stochastic]
        curves = {}
        for channel, series in enumerate(values):
            for suffix, part in parts.items():
                suffix += f"_channel_{channel}" if len(values) > 1 else ""
                for name in (
                    [None, *names] if len(names) > 1 else [None] * bool(self.terms or self.law)
                ):
                    function = partial(self._curve, name, channel, part)
                    label = "signal" if name is None else f"{name}_alone"
                    curves[label + suffix] = Curve(x, function, None if name else part(series))
        if isinstance(self.law, Covariance) and (term := self.law.changes):
            curves["boundaries"] = changes.boundaries(term)
        return curves

    def _curve(
        self, name: str | None, channel: int, part: Callable[[Tensor], Tensor], society: Society
    ) -> Tensor:
        signal = self.signal(society, name)
        if name is None and (drawn := self.integrated(society, self.x)) is not None:
            signal = signal + drawn.background
            if drawn.coefficients.shape[1] and self.linear:
                signal = signal + drawn.coefficients @ self.linear.basis(self.x, True).T
        return part(signal.reshape(society.size, -1, len(self.x))[:, channel])

    def variance(self, society: Society) -> Tensor:
        """Of each whitened number, [B, m]."""
        terms = (term for term in self.terms if term.stochastic)
        return sum(
            (society[t.name].sum(t(society[t.name].values, society.globals)) for t in terms),
            self.floor + society.new_zeros(1),
        )

    def integrated(
        self, society: Society, x: Tensor, mean: bool = False
    ) -> posterior.Decomposition | None:
        """A draw, or the `mean`, of what is integrated out, with its background at `x` [G]."""
        if isinstance(self.law, Covariance):
            return posterior.decomposed(self.law, society, self.prepare(society), x, mean)
        if not isinstance(self.noise, MarginalNoise):
            return None
        level = self.variance(society)[:, self.noise.used][:, :1].sqrt() * (not mean)
        drawn, zeros = (
            self.noise.coefficients(self.data["values"] - self.signal(society), level),
            society.new_zeros,
        )
        return posterior.Decomposition(drawn, zeros(len(x)), zeros(0), zeros(0), zeros(len(self.x)))


def _usual_size(series: Series) -> Tensor:
    largest = series.values.abs().max()
    return largest.where(largest > 0, 1.0)


def _takes_parameters(spectrum: object) -> bool:
    """Whether it is a function that needs more than the frequency."""
    with suppress(TypeError, ValueError):
        arguments = inspect.signature(spectrum).parameters.values()  # type: ignore[arg-type]
        needed = (a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD))
        return sum(a.default is a.empty for a in needed) > 1
    return False


def _require_plain(series: Series) -> None:
    if series.values.ndim > 1 or series.values.is_complex() or series.x.ndim > 1:
        raise ConfigError(
            "The backgrounds in parts, noise other than white, and a NoiseModel need one "
            "channel of real data along one axis. Give functions of global parameters instead."
        )
