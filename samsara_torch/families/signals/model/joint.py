"""Several data sets that share their sources: the whitened numbers of each, end to end.

Shapes: B societies, K individuals, P parameters, R rows, m whitened numbers in all the data sets.
"""

import copy
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.families.signals.model.likelihood import SignalLikelihood
from samsara_torch.families.signals.model.noise import Noise
from samsara_torch.families.signals.model.templates import Term
from samsara_torch.model.likelihood import Curve, numbered, own_globals_of
from samsara_torch.model.society import Society
from samsara_torch.model.species import Species
from samsara_torch.noise.law import Law, Parameters, prefixed


class JointTerm(Term):
    """A species' `terms` in data sets of these `widths`, with None where it adds nothing."""

    def __init__(self, terms: Sequence[Term | None], widths: Sequence[int]) -> None:
        given = [term for term in terms if term is not None]
        vars(self).update(vars(given[0]))
        self.terms, self.widths, self.width = list(terms), list(widths), sum(widths)
        self.shared = tuple(dict.fromkeys(name for term in given for name in term.shared))
        self.opaque = any(term.opaque for term in given)

    def _joined(self, pieces: Sequence[Tensor | None]) -> Tensor:
        like = next(piece for piece in pieces if piece is not None)
        return torch.cat(
            [
                like.new_zeros((*like.shape[:-1], width)) if piece is None else piece
                for piece, width in zip(pieces, self.widths, strict=True)
            ],
            -1,
        )

    def _whitened(self, parameters: list[Tensor], shared: dict[str, Tensor]) -> Tensor:
        return self._joined([t._whitened(parameters, shared) if t else None for t in self.terms])

    def living(
        self, values: Tensor, shared: dict[str, Tensor], alive: Tensor
    ) -> tuple[Tensor, Tensor]:
        found = [term.living(values, shared, alive) if term else None for term in self.terms]
        failed = torch.stack([x[1] for x in found if x]).any(0)
        return self._joined([x[0] if x else None for x in found]), failed

    def linearised(
        self, values: Tensor, shared: dict[str, Tensor], wanted: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        found = [term.linearised(values, shared, wanted) if term else None for term in self.terms]
        each, jacobian = (self._joined([x[i] if x else None for x in found]) for i in (0, 1))
        return each, jacobian


class JointNoise(Noise):
    """The data sets' `noises`, as moves read them. Each term does its own whitening."""

    def __init__(self, noises: Sequence[Noise]) -> None:
        self._finish(torch.cat([noise.scale for noise in noises]))
        self.log_norm = sum(noise.log_norm for noise in noises)
        self.shape, self.complex = tuple(self.scale.shape), False

    def low_rank(self) -> None:
        return None


class _Gaussian(Law):
    """The `Law` of a Gaussian data set, when another has a `Law`."""

    def __init__(self, noise: Noise) -> None:
        self.level = noise.log_norm / len(noise.scale)

    def log_density(
        self, residual: Tensor, variance: Tensor | None, parameters: Parameters
    ) -> Tensor:
        if variance is None:
            return self.level - residual.square() / 2
        return self.level - (residual.square() / variance + variance.log()) / 2


class JointLaw(Law):
    def __init__(self, parts: Sequence[SignalLikelihood]) -> None:
        self.laws = [part.law or _Gaussian(part.noise) for part in parts]
        self.widths = [len(part.white) for part in parts]
        self.names = tuple(name for law in self.laws for name in law.names)
        self.species = tuple(name for law in self.laws for name in law.species)
        self.correlated = any(law.correlated for law in self.laws)
        self.follows_signal = any(law.follows_signal for law in self.laws)

    def parameters(self, society: Society, signal: Tensor | None) -> Parameters:
        """Those of each law, with its number before their names."""
        parts = [None] * len(self.laws) if signal is None else signal.split(self.widths, 2)
        return {
            f"{i}:{key}": x
            for i, (law, part) in enumerate(zip(self.laws, parts, strict=True))
            for key, x in law.parameters(society, part).items()
        }

    def _each(
        self, function: Callable[..., Tensor], parameters: Parameters, *series: Tensor | None
    ) -> Tensor:
        """`function(law, its parameters, *its parts of series)` of each data set, end to end."""
        found, start = [], 0
        for i, (law, width) in enumerate(zip(self.laws, self.widths, strict=True)):
            parts = (None if x is None else x.narrow(-1, start, width) for x in series)
            found.append(function(law, prefixed(parameters, f"{i}:"), *parts))
            start += width
        return torch.cat(found, -1)

    def log_density(
        self, residual: Tensor, variance: Tensor | None, parameters: Parameters
    ) -> Tensor:
        return self._each(lambda law, p, *x: law.log_density(*x, p), parameters, residual, variance)

    def whiten(self, series: Tensor, parameters: Parameters) -> Tensor:
        return self._each(lambda law, p, x: law.whiten(x, p), parameters, series)

    def transposed(self, white: Tensor, parameters: Parameters) -> Tensor:
        return self._each(lambda law, p, x: law.transposed(x, p), parameters, white)

    def outliers(self, scaled: Tensor) -> Tensor:
        def weights(law: Law, _: Parameters, x: Tensor) -> Tensor:
            return torch.ones_like(x) if (found := law.outliers(x)) is None else found

        return self._each(weights, {}, scaled)

    def scores(self, residual: Tensor, scaled: Tensor, parameters: Parameters) -> Tensor:
        return self._each(lambda law, p, *x: law.scores(*x, p), parameters, residual, scaled)


class JointLikelihood(SignalLikelihood):
    """The product of `parts`, each with its own x, templates, background and noise."""

    def __init__(self, parts: Sequence[SignalLikelihood]) -> None:
        self.parts, self.own_globals = list(parts), own_globals_of(parts)
        self.own_species = [species for part in parts for species in part.own_species]
        self.data = numbered([part.data for part in parts])
        self.x = torch.zeros((0, len(parts)), dtype=torch.float64)  # they share no axis

    def make_terms(self, species: Mapping[str, Species]) -> None:
        self.parts = parts = [copy.copy(part) for part in self.parts]
        for part in parts:
            part.make_terms(species)
        self.noise = JointNoise([part.noise for part in parts])
        self.white = torch.cat([part.white for part in parts])
        self.known_white = torch.cat([part.known_white for part in parts])
        self.floor = torch.cat([part.floor for part in parts])
        self.size, self.layout = len(self.white), (1, len(self.white), -1)
        self.law = JointLaw(parts) if any(part.law for part in parts) else None
        self.cautions = [text for part in parts for text in part.cautions]
        by_key = [{term.key: term for term in part.terms} for part in parts]
        widths = [len(part.white) for part in parts]
        keys = dict.fromkeys(key for terms in by_key for key in terms)
        self.terms = [JointTerm([terms.get(key) for terms in by_key], widths) for key in keys]

    def curves(self) -> dict[str, Curve]:
        return numbered([part.curves() for part in self.parts])

    def signal(self, society: Society, name: str | None = None) -> Tensor:
        raise ConfigError("Several data sets have no one signal. Make a model of each alone.")

    def simulate(self, society: Society, noise: bool) -> Tensor:
        raise ConfigError(
            "Several data sets are simulated one at a time, by a model of each alone."
        )
