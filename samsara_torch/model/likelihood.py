"""The likelihood interface, and likelihoods that are plain functions."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from samsara_torch.errors import ConfigError, DataError, ForwardFailure
from samsara_torch.inputs.arrays import ratio, read, reordered, spelt
from samsara_torch.inputs.functions import requested
from samsara_torch.inputs.kinds import on_host
from samsara_torch.inputs.translation import Translated
from samsara_torch.model import calls
from samsara_torch.model.family import Family
from samsara_torch.model.placement import Placeable
from samsara_torch.model.skipping import idle, needed
from samsara_torch.model.society import GLOBALS, Edit, Society, put, select, take
from samsara_torch.model.species import Species

T = TypeVar("T")
Cache = dict[str, Tensor]
"""What a likelihood remembers about each chain. `total` [B] is the log-likelihood."""
UNKNOWN_SIZE = 128
"""The `size` assumed of a likelihood that does not state one: a small data set."""
SAME_NATS = 5e-3
"""Two evaluations of a log-likelihood agree if they are this close. No run could resolve it, and it
allows for how C and torch round a loud tone's phase."""
POINT = "_raised_at"
"""The attribute under which an exception from a user's function may hold the society at fault."""


@dataclass
class Curve:
    """A function of the society to reconstruct with credible bands.

    Args:
        x: Where it is evaluated, [G]. With [G, 2] or [G, 3] it is a map.
        function: From a batch of societies to [B, G].
        data: Drawn beneath it: one value per `x`, or the points of a histogram.
        histogram: Whether `data` are any number of points, shown as a density.
        scale: What that density is multiplied by.
        label: Of the axis, or of a map's axes: "east, north".
        averaged: Whether only its mean is drawn, as suits a rare event.
    """

    x: ArrayLike
    function: Callable[[Society], Tensor]
    data: ArrayLike | None = None
    histogram: bool = False
    scale: float = 1.0
    label: str = "x"
    averaged: bool = False

    def __post_init__(self) -> None:
        x = read(self.x, "A curve's x")
        self.x = x.values
        if self.data is not None:
            data = read(self.data, "A curve's data")
            if self.histogram:
                self.data = data.to(x.unit, "A curve's data", "its x").values[~data.masked]
            else:
                self.data = data.values  # a masked point is NaN, and is not drawn


class Likelihood(Placeable):
    """A log-likelihood of a batch of societies.

    A subclass defines `__call__`. The other methods then work by evaluating it again and again;
    overriding them makes the likelihood incremental. Tensor attributes follow the run's device.
    """

    data: Mapping[str, Tensor] = {}
    """Stored with the run, and compared on resuming."""
    size: int | None = None
    """Numbers computed per individual, if known; it sets the default number of chains."""
    touched: int | None = None
    """Those of `size` that an event computes, if they are only a part."""
    traceable = True
    """False if evaluation leaves torch, which rules out compilation."""
    single_precision = True
    """False if float32 would change the posterior."""
    cautions: Sequence[str] = ()
    """Sentences about the data, for the warnings of every run."""
    own_globals: Mapping[str, Any] = {}
    """Priors of the global parameters that its parts bring. The model's own take their place."""
    own_species: Sequence[Species] = ()
    """The species that its parts bring, such as outliers."""
    family = Family()
    """Supplies the default moves, the search and the rest of what suits this kind of problem."""

    def __call__(self, society: Society) -> Tensor:
        """The log-likelihood, [B]."""
        raise NotImplementedError

    def connect(self, species: Mapping[str, Species]) -> None:
        """Check that the model's species suit this likelihood."""

    def heated(self) -> Self:
        """This likelihood for powers below 1, at which a loss of hundreds is not yet fatal."""
        return self

    def curves(self) -> dict[str, Curve]:
        """What to reconstruct from the samples."""
        return {}

    def occupied(self, society: Society) -> dict[str, Tensor]:
        """For each mixture species, a draw [B] of how many components hold a data point."""
        return {}

    def simulate(self, society: Society, noise: bool) -> Tensor:
        """One data set per society, [B, ...], drawn with torch's global generator."""
        raise ConfigError(f"{type(self).__name__} does not define `simulate`.")

    def numbers_per_chain(self, slots: int) -> int:
        """The fewest numbers that a step holds per chain, to refuse early what cannot fit."""
        return slots

    def prepare(self, society: Society) -> Cache:
        """Compute the cache from nothing. Called once per block, so rounding cannot build up."""
        return {"total": self(society)}

    def refresh(self, society: Society, cache: Cache) -> Cache:
        """Bring the cache up to date at the start of a step."""
        return cache

    def refresh_total(self, society: Society, cache: Cache) -> Cache:
        """The same under constant rates, where no step asks for `leave_one_out`."""
        return self.refresh(society, cache)

    def leave_one_out(self, society: Society, cache: Cache, name: str, removable: Tensor) -> Tensor:
        """Change [B, S] on removing each individual of `name`; read only where `removable`."""
        without = self(society.without_each(name, removable))
        return without.reshape(removable.shape) - cache["total"][:, None]

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        """Change [B] under `edit`, read only where `active`, and what `commit` needs to keep it."""
        if type(self).prepare is Likelihood.prepare:
            total = _updated(self, new, cache["total"], active)
            return total - cache["total"], {"total": total}
        pending = self.prepare(new)
        return pending["total"] - cache["total"], pending

    def commit(self, cache: Cache, edit: Edit, pending: Cache, accepted: Tensor) -> Cache:
        """The cache after `edit` was kept where `accepted` [B]. May write to `cache`'s tensors."""
        return {**cache, **{k: select(accepted, new, cache[k]) for k, new in pending.items()}}

    def adopt(self, society: Society, cache: Cache, changed: Tensor) -> Cache:
        """The cache after a sweep moved any number of individuals in the `changed` [B] chains."""
        return self.prepare(society)

    def revised(self, old: Society, cache: Cache, new: Society) -> Cache | None:
        """`prepare(new)`, if the cache of `old`, which has the same slots, makes that cheap."""
        return None


def _updated(likelihood: Likelihood, society: Society, total: Tensor, active: Tensor) -> Tensor:
    """`total` [B], evaluated anew where `active` [B]."""
    if idle(active):
        return total
    rows = needed(active)
    return total.index_copy(0, rows, likelihood(society.rows(rows)))


class Product(Likelihood):
    """Independent data sets of any kinds, whose log-likelihoods add up."""

    def __init__(self, parts: Sequence[Likelihood]) -> None:
        self.parts, self.own_globals = list(parts), own_globals_of(parts)
        self.own_species = [species for part in parts for species in part.own_species]
        self.data = numbered([part.data for part in parts])

    def connect(self, species: Mapping[str, Species]) -> None:
        self.parts = parts = [copy.copy(part) for part in self.parts]
        for part in parts:
            part.connect(species)
        self.size = sum(part.size or UNKNOWN_SIZE for part in parts)
        self.traceable = all(part.traceable for part in parts)
        self.single_precision = all(part.single_precision for part in parts)
        self.cautions = [text for part in parts for text in part.cautions]

    def __call__(self, society: Society) -> Tensor:
        return torch.stack([part(society) for part in self.parts]).sum(0)

    def heated(self) -> Self:
        twin = copy.copy(self)
        twin.parts = [part.heated() for part in self.parts]
        return twin

    def curves(self) -> dict[str, Curve]:
        return numbered([part.curves() for part in self.parts])


def numbered(each: Sequence[Mapping[str, T]]) -> dict[str, T]:
    """The entries of several data sets, with each one's number, from 1, after its names."""
    return {f"{key}_{i}": x for i, own in enumerate(each, 1) for key, x in own.items()}


def own_globals_of(parts: Sequence[Likelihood]) -> dict[str, Any]:
    """Those of several data sets, which must not share any by accident."""
    names = [name for part in parts for name in part.own_globals]
    if shared := sorted({name for name in names if names.count(name) > 1}):
        raise ConfigError(
            f"Several data sets bring the global parameters {shared}. Write their noise and "
            "backgrounds as functions of global parameters: with one name to share a parameter, "
            "and with a name each to keep them apart."
        )
    return {name: prior for part in parts for name, prior in part.own_globals.items()}


class FunctionLikelihood(Likelihood):
    """Any batched torch function of a society.

    Args:
        function: `function(society, **data)` returns the log-likelihoods [B].
        data: Arrays, which reach the function as tensors on the run's device.
    """

    def __init__(self, function: Callable[..., Tensor], **data: ArrayLike) -> None:
        self.function = function
        arrays = {name: read(values, name) for name, values in data.items()}
        with_units = [(name, x.unit) for name, x in arrays.items() if x.unit is not None]
        for (name, unit), (other, its) in combinations(with_units, 2):
            if ratio(unit, its) not in (None, 1):
                raise DataError(
                    f"{name} is in {spelt(unit)} and {other} in {spelt(its)}, but the likelihood "
                    "gets bare numbers. Convert both to the unit that it expects, with .to(unit)."
                )
        self.data = {name: array.tensor(name) for name, array in arrays.items()}
        self.cautions = reordered(data)

    def __call__(self, society: Society) -> Tensor:
        calls.count(society.size)
        try:
            value = self.function(society, **self.data)
        except ForwardFailure:
            if society.size > 1:  # it does not say for which of them
                halves = slice(society.size // 2), slice(society.size // 2, None)
                return torch.cat(
                    [FunctionLikelihood.__call__(self, society.rows(h)) for h in halves]
                )
            calls.count(0, failed=1)
            return society.new_zeros() - math.inf
        if not isinstance(value, Tensor) and np.ndim(value):
            name = "What the likelihood returns"
            value = torch.from_numpy(read(value, name).to(None, name, "a log-likelihood").values)
            value = value.to(society.device)
        # Anything else is passed on, for the check before sampling to describe.
        return value.to(society.dtype) if isinstance(value, Tensor) else value

    def connect(self, species: Mapping[str, Species]) -> None:
        self.minimums = {n: s.count.minimum for n, s in species.items() if not s.count.fixed}

    def prepare(self, society: Society) -> Cache:
        total = self(society)
        removals = {f"without/{n}": society.new_zeros(society[n].slots) for n in self.minimums}
        return {"total": total, "stale": torch.ones_like(total, dtype=torch.bool), **removals}

    def refresh(self, society: Society, cache: Cache) -> Cache:
        # Most events are rejections, after which a chain's leave-one-out values still hold.
        fresh = {"stale": torch.zeros_like(cache["stale"])}
        for name, minimum in self.minimums.items():
            removable, old = society[name].removable(minimum), cache[f"without/{name}"]
            unknown = (removable & cache["stale"][:, None]).flatten()
            if idle(unknown):
                continue
            cells = needed(unknown)
            values = self(society.without_each(name, removable, cells))
            fresh[f"without/{name}"] = old.flatten().index_copy(0, cells, values).view_as(old)
        return {**cache, **fresh}

    def leave_one_out(self, society: Society, cache: Cache, name: str, removable: Tensor) -> Tensor:
        return cache[f"without/{name}"] - cache["total"][:, None]

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        total = _updated(self, new, cache["total"], active)
        return total - cache["total"], {"total": total, "stale": active}


def is_plain(likelihood: Likelihood) -> bool:
    """Whether there is no formula for a removal, so that each costs a whole evaluation."""
    plain = Likelihood.leave_one_out, FunctionLikelihood.leave_one_out
    return type(likelihood).leave_one_out in plain


def keeps_only_values(likelihood: Likelihood) -> bool:
    """Whether the cache is a `FunctionLikelihood`'s own, which a subclass may have added to."""
    methods = "prepare", "refresh", "adopt"
    return all(getattr(type(likelihood), m) is getattr(FunctionLikelihood, m) for m in methods)


class NumpyLikelihood(FunctionLikelihood):
    """A function of one society, called in a Python loop: `function(society, **data)` -> float.

    `society[species][parameter]` is an array over the living individuals, and
    `society["globals"][parameter]` is a float. It raises `ForwardFailure` where it has no answer.
    A run remembers recent values, so the same society must give the same one.

    Args:
        function: Returns the log-likelihood.
        data: Arrays, which reach the function by name and are stored with the run.
    """

    traceable = False

    def __init__(self, function: Callable[..., Any], **data: ArrayLike) -> None:
        super().__init__(function, **data)
        self.arrays = {name: values.numpy() for name, values in self.data.items()}

    def __call__(self, society: Society) -> Tensor:
        # Per species, each society's living individuals [N, P].
        living = {}
        for name, p in society.populations.items():
            values = p.snapped().values.cpu().numpy()[p.alive.cpu().numpy()]
            ends = p.count.cumsum(0).tolist()
            living[name] = [values[a:b] for a, b in zip([0, *ends], ends, strict=False)]
        contents = [
            b"".join([len(x).to_bytes(4) + x.tobytes() for x in parts])
            for parts in zip(*living.values(), strict=True)
        ]

        def point(row: int) -> dict[str, Any]:
            one: dict[str, Any] = {GLOBALS: {}}
            for name, p in society.populations.items():
                # Contiguous, as in a worker: NumPy may round a strided array differently.
                x = living[name][row]
                one[name] = on_host(p.names, x[0] if name == GLOBALS else x)
            return one

        def blame(error: Exception, row: int) -> None:
            vars(error)[POINT] = society.individuals(row)

        result = calls.log_likelihoods(self.function, self.arrays, contents, point, blame)
        return torch.from_numpy(result).to(society.new_zeros())


class IndependentLikelihood(Likelihood):
    """A sum of one term per individual, so that removing one just drops its term.

    Args:
        terms: By species, a function of its parameters by name, each [B, K], returning [B, K].
    """

    size = 1

    def __init__(self, terms: Mapping[str, Callable[..., Tensor]]) -> None:
        self.terms = dict(terms)

    def connect(self, species: Mapping[str, Species]) -> None:
        self.columns, self.functions = {}, {}
        for name, term in self.terms.items():
            names = find_species(species, name, simplex=False).names
            used = requested(term, names, f"The likelihood term of {name!r}")
            self.columns[name] = {parameter: names.index(parameter) for parameter in used}
            self.functions[name] = Translated(term, f"the likelihood term of {name!r}")
            example = species[name].example[None, None]
            self.functions[name].settle((), {p: example[..., names.index(p)] for p in used})

    def _terms(self, name: str, values: Tensor, alive: Tensor) -> Tensor:
        arguments = {parameter: values[..., i] for parameter, i in self.columns[name].items()}
        return torch.where(alive, self.functions[name](**arguments), 0)

    def __call__(self, society: Society) -> Tensor:
        return self.prepare(society)["total"]

    def prepare(self, society: Society) -> Cache:
        cache = {
            f"terms/{name}": self._terms(name, society[name].values, society[name].alive)
            for name in self.terms
        }
        return {**cache, "total": sum((t.sum(1) for t in cache.values()), society.new_zeros())}

    def leave_one_out(self, society: Society, cache: Cache, name: str, removable: Tensor) -> Tensor:
        return -cache[f"terms/{name}"] if name in self.terms else society.new_zeros(1)

    def change(
        self, old: Society, cache: Cache, edit: Edit, new: Society, active: Tensor
    ) -> tuple[Tensor, Cache]:
        if edit.species not in self.terms:
            return old.new_zeros(), {}
        key = f"terms/{edit.species}"
        terms = self._terms(edit.species, edit.values, edit.alive)
        change = (terms - take(cache[key], edit.slots)).sum(1)
        return change, {"terms": terms, "total": cache["total"] + change}

    def commit(self, cache: Cache, edit: Edit, pending: Cache, accepted: Tensor) -> Cache:
        if not pending:
            return cache
        key, total = (
            f"terms/{edit.species}",
            torch.where(accepted, pending["total"], cache["total"]),
        )
        return {
            **cache,
            key: put(cache[key], edit.slots, pending["terms"], accepted),
            "total": total,
        }


def find_species(species: Mapping[str, Species], name: str, simplex: bool) -> Species:
    """The species that a likelihood refers to, which must or must not be a mixture."""
    if name not in species:
        raise ConfigError(f"The likelihood refers to {name!r}; the species are {list(species)}.")
    if species[name].simplex != simplex:
        kind = "a MixtureSpecies" if simplex else "a plain Species"
        raise ConfigError(f"This likelihood needs {name!r} to be {kind}.")
    return species[name]
