"""The move of the noise: its global parameters, its outliers and its changes, in one long event.

The globals take differential-evolution steps from an archive of warm-up's states (ter Braak & Vrugt
2008), or are drawn from its histograms. Outliers and changes are born where warm-up has seen them,
or where the residual is large. The walk is reversible for the compiled likelihood, at a fixed
residual, so it makes one proposal, which the true posterior accepts or rejects.

Shapes: C chains, G globals, n points, A states in the archive.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.skipping import compiled, in_turn
from samsara_torch.model.society import GLOBALS, Society, take
from samsara_torch.model.species import Species
from samsara_torch.model.state import State
from samsara_torch.native.expressions import Untraceable
from samsara_torch.native.routines import Routine, defined, routine, text
from samsara_torch.native.tracing import tracing
from samsara_torch.noise import changes
from samsara_torch.noise.covariance import Covariance, covariance_of
from samsara_torch.noise.law import prefixed
from samsara_torch.noise.semiseparable import WIDTH
from samsara_torch.noise.terms import PLAIN, SPREAD, White
from samsara_torch.proposals.base import Move, Mutation, Proposal, WarmupSamples
from samsara_torch.proposals.mutations import GaussianMutation
from samsara_torch.proposals.step_size import adapt_step_size

_ARCHIVE = 512
"""States that are kept."""
_FROM_PRIOR = 0.08
"""The share of those that are drawn from the prior, for steps to where warm-up has not been."""
_BINS = 24
"""Of equal weight, in each global's histogram."""
_ACCEPTANCE = 0.5
"""Walks are shortened until the true posterior accepts this share."""
_SHORTEST = 0.02
"""A walk's least length, as a share of the usual one."""
_FEWEST_STEPS = 2
"""In an event, per global parameter or individual."""
_MOST_STEPS = 30
"""Likewise. That many give a nearly independent state."""
_EVENT_COST = 7e6
"""The work in an event, in products of two states at a point: about its cost in Python."""
_GROWTH = 1.2
"""Of that work in each round of warm-up, since slow chains gain most from long events."""
_MOST_EFFORT = 5.0
"""Caps that growth: longer events would save under a sixth of the time."""
_TRIAL_STEPS = 50
"""In the walk on which the two builds are compared. In a long one, rounding would part them."""
_LARGE = 3.0
"""From this many standard deviations on, a residual is as good a place for an outlier as any."""
_EVEN = 0.3
"""The share of births that go where the prior puts them."""


class _Built(NamedTuple):
    routine: Routine
    constants: Tensor


def owner(model: Model) -> str | None:
    """The species that has the walk among its default moves, if the noise has anything to move."""
    law = covariance_of(model)
    return None if law is None else GLOBALS if law.names else next(iter(law.species), None)


def _roles(law: Covariance, shared: Species | None) -> dict[str, Tensor]:
    """What each global [G] is to the noise, as `walk.c` lists it."""
    names = list(shared.names) if shared else []
    roles = {"term": torch.full((len(names),), -1), "variance": torch.zeros(len(names)).double()}
    roles |= {key: torch.zeros(len(names), dtype=torch.bool) for key in ("spreads", "periods")}
    roles["logarithmic"] = shared.coordinates.logarithmic if shared else roles["periods"]
    for number, term in enumerate(law.terms, 1):
        scaling = term.scaled_by
        for key, name in term.arguments.items():
            if not isinstance(name, str):
                continue
            i = names.index(name)
            roles["term"][i] = 0 if isinstance(term, White) else number
            roles["periods"][i] = key == "period" and bool(roles["logarithmic"][i])
            if key == "amplitude" and scaling in (PLAIN, SPREAD):
                roles["variance"][i] = term.column.mean() if isinstance(term, White) else 1
                roles["spreads"][i] = scaling == SPREAD
    return roles


def default_moves(model: Model, species: Species) -> list[Mutation]:
    """Those of a species that belongs to the noise; none for any other."""
    walks: list[Mutation] = [NoiseWalk()] * (species.name == owner(model))
    own = species.name in getattr(covariance_of(model), "species", ())
    return [*walks, GaussianMutation()] if walks or own else []


def catalogued(model: Model) -> list[str]:
    """All species but outliers, which the plot of the fit marks."""
    spikes = getattr(covariance_of(model), "spikes", None)
    return [name for name in model.species if not (spikes and name == spikes.name)]


class NoiseWalk(Mutation):
    """Steps of the global parameters, the outliers and the changes of noise made of `parts`.

    Where it can be compiled, an event is a long walk of them all. Otherwise it is one step of the
    globals, and the general moves serve the rest.

    Args:
        length: Multiplies the number of steps in a compiled walk.
        rate: How often it is tried, relative to the other moves.
    """

    seldom_accepted = True
    held: Tensor | None = None
    """In a search, what each chain leaves alone, [C, G + 1]: some globals, and last the species."""

    def __init__(self, length: float = 1.0, rate: float = 1.0) -> None:
        super().__init__(rate)
        self.length = length

    def setup(self) -> None:
        law, shared = covariance_of(self.model), self.model.species.get(GLOBALS)
        self.require(owner(self.model) is not None, "it needs noise that is a sum of parts")
        valid = isinstance(self.length, int | float) and 0 < self.length < math.inf
        self.require(valid, f"length must be a positive number, not {self.length!r}")
        assert law is not None
        self.law, self.shared = law, shared
        self.own = [
            self.model.species[term.name] if term else None for term in (law.spikes, law.changes)
        ]
        self.roles = _roles(law, shared)
        draws = self.model.draw(_ARCHIVE, dict.fromkeys(self.model.species, 1), seed=0)
        self.prior_draws = self._coordinates(draws)
        cells = torch.arange(len(law.x) + 1).to(law.x)
        low, high = law.changes.position if law.changes else law.filter.x[[0, -1]].tolist()
        edges = torch.cat([law.x.new_tensor([low]), law.filter.x]).clamp(low, high)
        edges[-1] = high
        self.edges = torch.stack([cells, edges])
        self.tuned = {"length": torch.ones((), dtype=torch.float64), "compiled": False}
        self.tuned["effort"] = 1.0
        self.tuned |= self._tables(self.prior_draws, 0 * self.edges[:, 1:], [0, 0])

    def serves(self) -> list[str]:
        others = self.shared is not None and set(self.shared.names) != set(self.law.names)
        return [GLOBALS] * (self.shared is not None and not others) + list(self.law.species)

    @property
    def supplants(self) -> tuple[type, ...]:  # type: ignore[override]
        return (Move,) if self.is_thorough() else ()

    def is_thorough(self) -> bool:
        return bool(self.tuned["compiled"])

    def demand(self, share: float) -> float:
        return 1.0

    def room(self) -> dict[str, int]:
        # Twice the count, which can grow by many within one event.
        pairs = zip(self.own, self.tuned["counts"], strict=True)
        return {species.name: 2 * math.ceil(count) + 8 for species, count in pairs if species}

    def _coordinates(self, society: Society) -> Tensor:
        """Of the globals, [C, G]."""
        if self.shared is None:
            return society.new_zeros(0)
        return self.shared.coordinates.forward(society[GLOBALS].values[:, 0])

    def _tables(self, states: Tensor, seen: Tensor, counts: list[float]) -> dict[str, Any]:
        """What is tuned, given `states` [A, G] and how much is `seen` [2, n] at each point."""
        kept = int(_FROM_PRIOR * _ARCHIVE)
        picks = torch.randint(len(states), (_ARCHIVE - kept,), device=states.device)
        archive = torch.cat([self.prior_draws[:kept], states[picks]])
        # Repeated states would make bins of no width.
        jittered = archive.lerp(archive.roll(1, 0), 1e-3 * torch.rand_like(archive))
        quantiles = jittered.sort(0).values[torch.linspace(0, _ARCHIVE - 1, _BINS + 1).long()].T
        lengths = self.edges.diff()
        seen = (seen.sqrt() / seen.sqrt().sum(1, keepdim=True)).nan_to_num(0) * (lengths > 0)
        weights = seen.lerp(lengths / lengths.sum(1, keepdim=True), _EVEN)
        # A change has more to find out than an outlier, which is known once it is placed.
        needs = [bool(self.own[0]) * (1 + counts[0] / 2), bool(self.own[1]) * (4 + 2 * counts[1])]
        return {
            "seen": 0 * seen,
            "archive": archive,
            "quantiles": quantiles.contiguous(),
            "weights": pad(weights.cumsum(1), (1, 0)),
            "shares": states.new_tensor([*needs, len(self.law.names)]).cumsum(0),
            "unknowns": sum(needs) + len(self.law.names),
            "counts": counts,
        }

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        cold = (state.beta == state.beta.max()).nonzero()[:, 0]
        society, law, states = state.society.rows(cold), self.law, self._coordinates(state.society)
        states = states[cold]
        if samples is not None and self.shared is self.species:
            states = self.species.coordinates.forward(samples.values)
        now = self._places(society, cold >= 0)
        seen = self.tuned["seen"] + now  # scaled to as many as there are now
        seen = seen * (now.sum(1).clamp(min=1) / seen.sum(1).clamp(min=1))[:, None]
        white = law.whiten(state.cache["residual"][:, None], prefixed(state.cache))[cold, 0]
        large = ((white.square() - _LARGE**2) / 2).clamp(max=0).exp().square().sum(0)
        seen = seen + torch.stack([large, large[law.filter.order]]).nan_to_num(0)
        counts = [float(society[s.name].count.double().mean()) if s else 0.0 for s in self.own]
        kept = {"length": self.tuned["length"], "compiled": self._built(state) is not None}
        kept["effort"] = min(_MOST_EFFORT, self.tuned["effort"] * (_GROWTH if samples else 1))
        self.tuned = kept | self._tables(states, seen, counts)

    def _places(self, society: Society, rows: Tensor) -> Tensor:
        """How many individuals [2, n] the `rows` [C] have at each point."""
        found = torch.zeros_like(self.edges[:, 1:])
        for species, edges, counts in zip(self.own, self.edges, found, strict=True):
            if species:
                population = society[species.name]
                point = torch.searchsorted(edges[1:-1], population.values[..., 0].contiguous())
                weight = (population.alive & rows[:, None]).to(counts.dtype)
                counts.index_add_(0, point.flatten(), weight.flatten())
        return found

    def observe(self, note: tuple[Society, Tensor], tried: Tensor, accepted: Tensor) -> None:
        (society, moved), length = note, self.tuned["length"]
        self.tuned["seen"] = self.tuned["seen"] + self._places(society, accepted)
        self.tuned["length"] = adapt_step_size(
            length, tried & moved, accepted, _ACCEPTANCE, _SHORTEST, 1
        )

    def _built(self, state: State) -> _Built | None:
        # The walk holds the residual fixed, and has no dense algebra.
        suits = self.law.alone and not self.law.dense
        return compiled(state.beta, self, self._build) if suits else None

    def _build(self) -> _Built | None:
        host = self if self.edges.is_cpu else place(self, "cpu")
        law, shared = host.law, host.shared
        society = host.model.draw(1, {n: int(n == GLOBALS) for n in host.model.species}, seed=0)
        example = host._coordinates(society)
        try:
            with tracing() as tracer:
                prior = zero = society.new_zeros()
                if shared is not None:
                    u, own = tracer.array(example, "u"), society[GLOBALS]
                    values = shared.coordinates.inverse(u)[:, None]
                    society = society.replace(GLOBALS, own.like(values, own.alive))
                    prior = shared.prior.log_prob(values, society)[:, 0]
                    prior = prior + shared.coordinates.log_jacobian(u)
                found = torch.cat([law.coefficients(society.globals, zero), prior[:, None]], 1)
                outputs = {f"out[{i}]": node for i, node in enumerate(tracer.reals(found))}
                head = "coefficients(const double *k, const double *u, double *out)"
                traced = tracer.graph.function(head, outputs)
        except Untraceable:
            return None
        sizes: dict[str, Any] = {
            "G": len(self.roles["term"]),
            "WHITES": len(law.columns),
            "BINS": _BINS,
        }
        sizes |= {"FLAT": len(law.basis), "KINDS": len(changes.KINDS)}
        sizes["TRADERS"] = int((self.roles["variance"] > 0).sum())
        sizes["EFFECTS"] = [flag for row in changes.KINDS.values() for flag in row]
        sizes["SCALE_OF_WHITE"] = [law.scale_index(scaling) for scaling in law.column_scaling]
        sizes["FOLLOWS"] = 2 * law.follows_signal
        steps = text(Path(__file__).with_name("walk.c"))
        built = routine(defined(sizes) + law.filter.source() + traced + steps)
        constants = self.edges.new_tensor(tracer.graph.constants)
        return _Built(built, constants) if built else None

    def propose(self, state: State) -> Proposal:
        society, built = state.society, self._built(state)
        before = self._coordinates(society)
        held = (
            society.new_zeros(len(self.roles["term"]) + 1) > 0 if self.held is None else self.held
        )
        if built is None:
            new, after, gain = society, self._single_step(before, held), society.new_zeros()
        else:
            after = before.clone()
            new, gain = self._walk(built, state, after, held)
        moved, log_ratio = (after != before).any(1), -gain
        if self.shared is not None:
            coordinates, own = self.shared.coordinates, society[GLOBALS]
            values = coordinates.inverse(after).where(after != before, own.values[:, 0])
            new = new.replace(GLOBALS, own.like(values[:, None], own.alive))
            log_ratio += coordinates.log_jacobian(after) - coordinates.log_jacobian(before)
        for species in filter(None, self.own if built else ()):
            log_ratio += species.log_prior(society) - species.log_prior(new)
        moved = moved | (gain != 0)
        log_ratio = log_ratio.where(log_ratio.isfinite(), -math.inf)
        return Proposal(new, log_ratio, note=built and (new, moved))

    def _single_step(self, u: Tensor, held: Tensor) -> Tensor:
        """A symmetric step from `u` [C, G], of about half of the noise's globals."""
        archive = self.tuned["archive"]
        first, second = archive[torch.randint(len(archive), (2, len(u)), device=u.device)]
        moves = (self.roles["term"] >= 0) & ~held[:, :-1]
        moves = moves & (torch.rand_like(u) < torch.rand_like(u[:, :1]))
        return u + _SHORTEST ** torch.rand_like(u[:, :1]).square() * (first - second) * moves

    def _steps(self, chains: int) -> Tensor:
        law, unknowns = self.law, self.tuned["unknowns"]
        states = 2 * len(law.filter.turns) + 2
        affordable = _EVENT_COST / (
            chains * len(law.x) * states * (states + len(law.basis)) / WIDTH
        )
        usual = min(
            max(affordable * self.tuned["effort"], _FEWEST_STEPS * unknowns), _MOST_STEPS * unknowns
        )
        return self.length * usual * self.tuned["length"]

    def _walk(self, built: _Built, state: State, u: Tensor, held: Tensor) -> tuple[Society, Tensor]:
        """Walk `u` [C, G] in place. Returns the new individuals, and the compiled target's gain."""
        society, law, order = state.society, self.law, self.law.filter.order
        room = max((society[species.name].slots for species in self.own if species), default=0)
        members, counts = society.new_zeros(2, room, 3), society.new_zeros(2).long()
        log_counts, sizes = u.new_full((2, room + 3), -math.inf), u.new_zeros((2, 2))
        for i, species in enumerate(self.own):
            if species:
                population, table = society[species.name], species.count_table
                slots = population.alive.argsort(dim=1, descending=True, stable=True)
                values = take(population.values, slots)
                values[..., 1].log_()
                members[:, i, : population.slots, : values.shape[2]] = values
                allowed = table[: population.slots + 1]
                counts[:, i], log_counts[i, : len(allowed)] = population.count, allowed
                sizes[i] = species.limits[:, 1].log()
        residual, gain = state.cache["residual"], society.new_zeros()
        built.routine(
            {"length": _TRIAL_STEPS},
            **{key: self.tuned[key] for key in ("archive", "quantiles", "weights", "shares")},
            rows=society.size,
            n=len(law.x),
            length=self._steps(in_turn(u)),
            states=_ARCHIVE,
            slots=room,
            k=built.constants,
            x=law.filter.x,
            gaps=law.filter.gaps,
            whites=law.columns.T[order],
            basis=law.basis.T[order],
            seen=law.seen[order],
            rank=law.filter.rank,
            order=order,
            unseen=law.unseen,
            scale=law.scale,
            **self.roles,
            edges=self.edges,
            sizes=sizes,
            log_counts=log_counts,
            chosen=state.among(state.beta >= 0),
            held=held,
            beta=state.beta,
            # Only for the digits: the background is integrated out anyway.
            residual=law.without_background(residual)[:, order],
            signal=prefixed(state.cache)["scales"][:, : 2 * law.follows_signal, order],
            u=u,
            members=members,
            counts=counts,
            gain=gain,
        )
        members[..., 1].exp_()
        for i, species in enumerate(self.own):
            if species:
                old = society[species.name]
                alive = torch.arange(old.slots, device=u.device) < counts[:, i, None]
                values = members[:, i, : old.slots, : len(old.names)].contiguous()
                society = society.replace(species.name, old.like(values, alive))
        return society, gain
