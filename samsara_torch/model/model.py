"""A model: species, global parameters, priors and a likelihood."""

import copy
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from samsara_torch.errors import ConfigError
from samsara_torch.inputs.functions import check_columns
from samsara_torch.inputs.kinds import encoded, grouped
from samsara_torch.model.chart import Chart
from samsara_torch.model.counts import FlatCount
from samsara_torch.model.likelihood import Curve, FunctionLikelihood, Likelihood, Product
from samsara_torch.model.memory import limited
from samsara_torch.model.placement import Placeable, place
from samsara_torch.model.priors import PriorSpec
from samsara_torch.model.randomness import seeded
from samsara_torch.model.society import GLOBALS, Population, Society
from samsara_torch.model.species import Species

log = logging.getLogger("samsara_torch")

Given = Likelihood | Callable[[Society], Tensor]


class Model(Placeable):
    """Everything that defines a posterior.

    Args:
        species: One species or several.
        likelihood: A `Likelihood`, or a torch function from a batch of societies to their
            log-likelihoods [B]. A list of them stands for independent data sets that share the
            individuals. None samples the prior.
        globals: Priors of parameters that exist once, such as a noise level or a hyperparameter.
        log_prior: A function like `likelihood`, added to the log prior, that couples
            individuals. It must not depend on the order of the slots.
        periodic: Global parameters that wrap around.
        curves: Functions of the society to reconstruct, besides the likelihood's own.
        derived: By species, more columns for its catalogue: NumPy functions of its parameters and
            of global ones, which they ask for by name.
        about: Words for the report: a `title`, the labels of `x` and `y`, and a list of `notes`.
            If x holds dates, `dates` is the column's entry in `Table.dates`, and `on_x` lists the
            parameters that are dates too. `leading` lists the columns that tables show first, and
            `hidden` those that catalogues leave out. `harmonics` maps a species of tones to the
            data's sampling rate, or to inf, and has its catalogue list a period with its harmonics
            as one source. `remedy` is the advice given if the noise does not fit.
    """

    @limited()
    def __init__(
        self,
        species: Species | Sequence[Species],
        likelihood: Given | Sequence[Given] | None = None,
        *,
        globals: Mapping[str, PriorSpec] | None = None,
        log_prior: Callable[[Society], Tensor] | None = None,
        periodic: Sequence[str] = (),
        curves: Mapping[str, Curve] | None = None,
        derived: Mapping[str, Mapping[str, Callable[..., Any]]] | None = None,
        about: Mapping[str, Any] | None = None,
    ) -> None:
        likelihood = _likelihood(Society.new_zeros if likelihood is None else likelihood)
        if likelihood.own_globals:
            globals = {**likelihood.own_globals, **(globals or {})}
        members = [species] if isinstance(species, Species) else list(species)
        members += likelihood.own_species
        if not members or not all(isinstance(member, Species) for member in members):
            raise ConfigError(f"A model takes a Species or a list of them, not {species!r}.")
        names = [member.name for member in members]
        if len(set(names)) < len(names) or GLOBALS in names:
            raise ConfigError(f"Species need distinct names other than {GLOBALS!r}; got {names}.")
        if globals or periodic:
            members.insert(0, Species(GLOBALS, globals or {}, FlatCount(1, 1), periodic))
        # Copies, because connecting writes to them and the caller may use them in other models.
        self.species = {member.name: place(member, "cpu", torch.float64) for member in members}
        self.likelihood = copy.copy(likelihood)
        self.joint_prior = log_prior
        with seeded(0):
            society = _blank(2048, torch.zeros((), dtype=torch.float64))
            for member in self.species.values():
                member.connect(society)
                if member.name == GLOBALS:
                    count = torch.ones(society.size, dtype=torch.long)
                    society = society.replace(GLOBALS, member.draw(count, 1, society))
        self.likelihood.connect(self.species)
        if not all(member.fits_float32() for member in self.species.values()):
            self.likelihood.single_precision = False
        self.cautions = [
            *_namesakes(self.species),
            *(text for member in self.species.values() for text in member.prior.cautions),
            *self.likelihood.cautions,
        ]
        for caution in self.cautions:
            log.warning("%s", caution)
        self.family = self.likelihood.family
        self.family.complete(self)
        self._charts: dict[tuple[str, str | None], Chart] = {}
        self.curves = {**self.family.curves(self), **(curves or {})}
        self.derived = {name: dict(columns) for name, columns in (derived or {}).items()}
        for name, columns in self.derived.items():
            if name not in names:
                raise ConfigError(f"derived names {name!r}, and the species are {names}.")
            shared = self.species[GLOBALS].names if GLOBALS in self.species else ()
            check_columns(columns, self.species[name].names, shared)
        self.about = _about(about or {})

    def chart(self, name: str, amplitude: str | None = None) -> Chart:
        """The chart of a species, with `amplitude` as the parameter that adds up if it is given.

        It is measured once, on the CPU, and shared by the search, the moves and the diagnostics.
        """
        if (name, amplitude) not in self._charts:
            like = self.species[name].spread
            with seeded(0), torch.inference_mode(False):
                host = place(self, "cpu", torch.float64)
                chart = self.family.chart(host, host.species[name], amplitude)
            self._charts[name, amplitude] = place(chart, like.device, like.dtype)
        return self._charts[name, amplitude]

    def heated(self) -> "Model":
        """A copy for chains that raise the likelihood to a power below 1."""
        twin = copy.copy(self)
        twin.likelihood = self.likelihood.heated()
        return twin

    def with_likelihood(self, likelihood: Likelihood | Callable[[Society], Tensor]) -> "Model":
        """A copy with the same priors and another likelihood, such as a cheap approximation."""
        if not isinstance(likelihood, Likelihood):
            likelihood = FunctionLikelihood(likelihood)
        twin = copy.copy(self)
        twin.likelihood, twin.family, twin._charts = copy.copy(likelihood), likelihood.family, {}
        twin.likelihood.connect(self.species)
        return twin

    def capped(self, extra: int) -> "Model":
        """A copy with each count limited as in `Species.capped`."""
        twin = copy.copy(self)
        twin.species = {name: member.capped(extra) for name, member in self.species.items()}
        return twin

    def draw(
        self,
        size: int,
        counts: Mapping[str, int | Tensor] | None = None,
        slots: Mapping[str, int] | None = None,
        seed: int | None = None,
    ) -> Society:
        """`size` societies from the species' priors (without `log_prior`).

        `counts` fixes the number of individuals of some species, and `slots` the room for them.
        Without a `seed`, torch's global generator is used.
        """
        if seed is not None:
            with seeded(seed, next(iter(self.species.values())).spread.device):
                return self.draw(size, counts, slots)
        society = _blank(size, next(iter(self.species.values())).spread)
        for name, member in self.species.items():
            device = member.spread.device
            if counts is not None and name in counts:
                count = torch.as_tensor(counts[name], device=device).expand(size)
            elif member.count.proper:
                count = torch.multinomial(member.count.table.exp(), size, True).to(device)
            else:
                raise ConfigError(f"{name!r} has an improper count prior; say how many to draw.")
            room = slots[name] if slots else max(1, int(count.max()))
            society = society.replace(name, member.draw(count, room, society))
        return Society({name: society[name] for name in self.species})

    def individuals(self, name: str, size: int) -> Tensor:
        """`size` individuals [size, P] of a species from the prior."""
        return self.draw(size, dict.fromkeys(self.species, 1))[name].values[:, 0]

    def society(self, individuals: Mapping[str, Sequence[Mapping[str, Any]]]) -> Society:
        """A batch of one society, from each species' list of individuals; the rest are empty."""
        unknown = [name for name in individuals if name not in self.species]
        if unknown:
            raise ConfigError(
                f"There is no species {unknown[0]!r}; the model has {list(self.species)}."
            )
        populations = {}
        for name, member in self.species.items():
            given: Any = individuals.get(name, [])
            given = [given] if isinstance(given, Mapping) else given
            kinds = {p: kind for p, (kind, _) in grouped(member.names).items()}
            if not all(isinstance(i, Mapping) and set(i) == set(kinds) for i in given):
                raise ConfigError(f"Each individual of {name!r} needs exactly {list(kinds)}.")
            rows = [
                [
                    x
                    for p, kind in kinds.items()
                    for x in encoded(kind, one[p], f"{p!r} of {name!r}")
                ]
                for one in given
            ]
            values = member.spread.new_tensor([rows]) if rows else member.example[None, None]
            alive = torch.full(values.shape[:2], bool(rows), device=values.device)
            populations[name] = Population(values, alive, member.names, member.simplex).normalised()
        return Society(populations)

    def simulate(
        self, truth: Society | None = None, *, noise: bool = True, seed: int = 0
    ) -> tuple[np.ndarray, Society]:
        """Data from a batch of one society, by default drawn from the prior; and that society."""
        if truth is None and self.joint_prior is not None:
            raise ConfigError("A joint prior cannot be drawn from; give the society to simulate.")
        with seeded(seed), torch.no_grad():
            truth = self.draw(1) if truth is None else truth
            return self.likelihood.simulate(truth, noise)[0].numpy(), truth

    def log_prior(self, society: Society) -> Tensor:
        """Log prior [B] of labelled societies, up to a constant if a part is not normalised."""
        terms = [member.log_prior(society) for member in self.species.values()]
        if self.joint_prior is not None:
            terms.append(self.joint_prior(society))
        return sum(terms[1:], terms[0])

    def bounded_log_prior(self, society: Society) -> Tensor:
        """`log_prior` [B] with a check of flat priors' bounds, which that takes on trust."""
        total = self.log_prior(society)
        for name, member in self.species.items():
            if member.prior.constant is not None:
                inside = member.admits(society[name].values, society[name].alive, society)
                total = torch.where(inside, total, -torch.inf)
        return total

    def log_prior_removal(self, society: Society, name: str, removable: Tensor) -> Tensor:
        """Change in `log_prior` on removing each individual of `name`; broadcasts to [B, S]."""
        change = self.species[name].log_prior_removal(society)
        if self.joint_prior is None:
            return change
        without = self.joint_prior(society.without_each(name, removable)).reshape(removable.shape)
        return change + without - self.joint_prior(society)[:, None]


def _likelihood(given: Given | Sequence[Given]) -> Likelihood:
    if isinstance(given, list | tuple) and given:
        first, *others = map(_likelihood, given)
        return (
            (first.family.joined(first, others) or Product([first, *others])) if others else first
        )
    if not callable(given):
        raise ConfigError(
            f"The likelihood is a function, a Likelihood or a list of them, not {given!r}."
        )
    return given if isinstance(given, Likelihood) else FunctionLikelihood(given)


def _about(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` as plain values that a run can store."""
    kinds: dict[str, Callable[[Any], Any]] = {
        **dict.fromkeys(("title", "x", "y", "remedy"), str),
        **dict.fromkeys(
            ("notes", "on_x", "leading", "hidden"),
            lambda x: [x] if isinstance(x, str) else [*map(str, x)],
        ),
        "dates": lambda pair: [*map(float, pair)],
        "harmonics": lambda rates: {str(name): float(rate) for name, rate in rates.items()},
    }
    if unknown := [key for key in given if key not in kinds]:
        raise ConfigError(f"about takes the keys {list(kinds)}, and not {unknown[0]!r}.")
    return {key: kinds[key](value) for key, value in given.items() if value is not None}


def _namesakes(species: Mapping[str, Species]) -> list[str]:
    """A caution for each global parameter that has the name of a species or of its parameter."""
    found = []
    for name in grouped(species[GLOBALS].names) if GLOBALS in species else ():
        if name in species and name != GLOBALS:
            found.append(
                f"A global parameter and a species are both named {name!r}, so where a result is "
                "asked for by that name, one hides the other. Rename one."
            )
        found += [
            f"A global parameter and a parameter of the species {member.name!r} are both named "
            f"{name!r}. The species' template gets its own, and its priors the global. Rename one."
            for member in species.values()
            if member.name != GLOBALS and name in grouped(member.names)
        ]
    return found


def _blank(size: int, like: Tensor) -> Society:
    """A batch with no species yet, which only tells priors its size, dtype and device."""
    alive = like.new_zeros((size, 1), dtype=torch.bool)
    return Society({"": Population(like.new_zeros((size, 1, 0)), alive, ())})
