"""Jumps between the modes that any search or chain has found, and steps shaped to each.

A mode is a Laplace approximation over its members, the individuals of high signal-to-noise ratio,
and the globals (`modes/maps.py` has the table). A chain in society y picks the mode a that it is
in, with probability r(a | y), and a mode b. The individuals that match a's members are replaced by
draws around b's members, together with the globals. Members that both modes share mostly stay, and
so do the faint individuals that match none. The way back picks b with r(b | y'), and is possible
only if b's members match just the individuals that were drawn for them.

Shapes: C chains, K members of a species, D parameters of a mode.
"""

import math

import torch
from torch import Tensor

from samsara_torch.model.arithmetic import cholesky, half_log_det
from samsara_torch.model.likelihood import is_plain
from samsara_torch.model.model import Model
from samsara_torch.model.placement import place
from samsara_torch.model.skipping import needed
from samsara_torch.model.society import Society, select, take
from samsara_torch.model.state import State
from samsara_torch.modes import laplace, maps
from samsara_torch.modes.aliases import with_aliases
from samsara_torch.modes.landscape import Landscape
from samsara_torch.modes.search import with_rows
from samsara_torch.modes.space import spaces_of
from samsara_torch.proposals.base import Mutation, Proposal, WarmupSamples, categorical

_MOST_MODES = 48
"""Modes kept, since each adds to the cost of a jump."""
_MOST_CHAINS = 256
"""Chains that are compared with the known modes after a round. More would add time, not modes."""
_MOST_CLIMBS = 8
"""Of the chains that no mode explains, those that are climbed from: each costs an optimisation."""
_REMOVALS = 20
"""Evaluations per chain for telling members from faint individuals: a tenth of a short round."""
_REFIT_REACH = 6
"""A mode is refitted to the chains within a squared distance of this times (D + `maps.REACH`),
which takes in its tails but not the chains of another mode."""
_REDRAW_ALL = 0.2
"""The share of jumps that redraw the shared members too, which may differ between the modes."""
_STEPPING = 0.3
"""The share of proposals that are steps within the present mode, along its correlations."""
_STEP = 2.4
"""Over the root of D, the best size of a random walk on a Gaussian (Gelman et al. 1996)."""
_SPARE = 2
"""Slots for faint individuals that a chain may carry along in a jump to the largest mode."""
_MOVE_COST = 2000
"""Distances between individuals and members that cost as much as another move. A jump that needs
this many for each chain runs at half its rate."""
_MOVE_COST_PER_DATUM = 30
"""What each number of the likelihood's `size` adds to that, as other moves then cost more."""


def why_unsupported(model: Model) -> str | None:
    """Why the modes of `model` cannot be mapped, if there is a reason."""
    if any(species.simplex for species in model.species.values()):
        return "it does not draw weights"
    if not model.family.maps_modes(model):
        return "this family's own moves cross its modes, which are not mapped"
    return None


class ModeJump(Mutation):
    """Jump between the distinct modes found in warm-up, or step within one along its own axes.

    A jump may change any count, and takes the globals along. One such move serves a whole model,
    whichever species it is given to.

    Args:
        rate: How often it is tried, relative to the other moves.
    """

    seldom_accepted = True
    useful = 0.2
    cost_factor = 1  # warm-up raises it where calls are expensive; see `Landscape`

    def setup(self) -> None:
        reason = why_unsupported(self.model)
        self.require(reason is None, reason or "")
        self.spaces = spaces_of(self.model)

    def adapt(self, samples: WarmupSamples | None, state: State) -> None:
        if samples is not None:
            cold = (state.beta == state.beta.max()).nonzero()[:_MOST_CHAINS, 0]
            if is_plain(self.model.likelihood):
                size = max(1, sum(int(state.society[name].count.max()) for name in self.spaces))
                cold = cold[: max(2, len(cold) * _REMOVALS // size)]
            self.add_modes(state.society.rows(cold), searched=False)

    def add_modes(self, society: Society, searched: bool) -> int:
        """Add the modes of `society` to the table, and return the evaluations that it took.

        The societies are the ends of independent searches if `searched`, and otherwise chains.
        """
        device, dtype = society.device, society.dtype
        landscape = Landscape(place(self.model, device, torch.float64), self.cost_factor)
        table, spaces = place(self.tuned, device, torch.float64), landscape.spaces
        modes = maps.unpacked(table, spaces, refitted=True)
        loud = laplace.without_faint(
            landscape, society.to(device, torch.float64), not self.automatic
        )
        # If most societies are too large to climb, a table of the others' modes would mislead.
        if 2 * landscape.climbable(loud).sum() < loud.size:
            self.tuned = {}
            return 0
        fresh, known = loud if searched else _unexplained(table, landscape, loud), len(modes)
        modes = laplace.merged(landscape, modes, fresh, searched) if fresh.size else modes
        modes = with_aliases(landscape, laplace.with_parts(landscape, modes)) if searched else modes
        shares, held = laplace.shares(modes), set(range(len(modes)))
        if known and not searched:
            nearest = maps.locate(table, spaces, loud).log_share.argmax(1).tolist()
            held = {*nearest, *range(known, len(modes))}
        ranked = sorted(range(len(modes)), key=lambda m: -modes[m].log_mass)
        held |= {m for m, share in enumerate(shares) if share > laplace.NEGLIGIBLE}
        modes = [modes[m] for m in ranked if m in held or laplace.is_base(modes[m], modes, shares)]
        if any(mode.layout.size for mode in modes[:_MOST_MODES]):
            modes = modes[:_MOST_MODES]
            table, shares = maps.packed(modes, spaces), laplace.shares(modes)
            if not searched:  # chains weigh the modes better than Laplace does
                near, often = maps.explained(table, spaces, loud), table["seen"] > 1
                # A mode that was seen once may be wide, so it counts only where no other does.
                near &= often | ~(near & often).any(1, keepdim=True)
                shares = near.double().mean(0).tolist()
            self.tuned = place(table, device, dtype) | {
                key: min(1.0, laplace.seen_rarely(modes, shares, 1, faint))
                for key, faint in (("seen_once", True), ("loud_seen_once", False))
            }
        return landscape.events

    def credit(self, chains: int) -> None:
        """If no search reached the heaviest mode, count the `chains` in it as searches that did."""
        seen = self.tuned["seen"]
        if not seen[0]:
            self.tuned["seen"] = torch.cat([seen[:1] + chains, seen[1:]])
            self.tuned["seen_once"] = self.tuned["loud_seen_once"] = float(chains == 1)

    def demand(self, share: float) -> float:
        """Nothing without a mode, and less the more a jump costs."""
        members = [self.tuned[f"centre/{name}"] for name in self.spaces if "used" in self.tuned]
        numbers = sum(x.numel() * (x.shape[1] + _SPARE) for x in members)
        return bool(members) / (
            1 + numbers / (_MOVE_COST + _MOVE_COST_PER_DATUM * (self.model.likelihood.size or 0))
        )

    def room(self) -> dict[str, int]:
        """The slots that each species needs, for jumps that change its count by more than one."""
        members = {n: self.tuned[f"used/{n}"].shape[1] for n in self.spaces if "used" in self.tuned}
        return {name: most + _SPARE for name, most in members.items() if most}

    def propose(self, state: State) -> Proposal:
        society, never = state.society, state.society.new_zeros() - math.inf
        if "used" not in self.tuned:
            return Proposal(society, never)
        cold = state.beta == state.beta.max()  # the modes are those of the cold chains
        if len(rows := needed(cold)) == society.size:
            new, log_ratio, here, a = self._jump(society)
            return Proposal(new, log_ratio.where(cold, never), note=(rows, here, a))
        new, log_ratio, here, a = self._jump(society.rows(rows))
        new, log_ratio = with_rows(society, rows, new), never.index_copy(0, rows, log_ratio)
        return Proposal(new, log_ratio, note=(rows, here, a))

    def _jump(self, society: Society) -> tuple[Society, Tensor, maps.Location, Tensor]:
        """New societies and their log ratio [C]; where the old ones lie, and in which mode [C]."""
        table, uniform = self.tuned, society.rand(4)
        here = maps.locate(table, self.spaces, society)
        a = categorical(here.log_share.exp().nan_to_num(1.0).cumsum(1), uniform[:, :1])[:, 0]
        stepping = uniform[:, 1] < _STEPPING
        b = a.where(stepping, categorical(table["chance"].cumsum(0), uniform[:, 2].contiguous()))
        sharing = uniform[:, 3:] > _REDRAW_ALL

        # Which members are drawn afresh, on the way there and on the way back.
        sources, fresh, kept = {}, [], []
        for name, z in here.z.items():
            common, used, size = table[f"common/{name}"], table[f"used/{name}"], z.shape[2]
            stays = sharing & (society.rand(used.shape[1]) < table[f"keep/{name}"][a, b])
            source, back = common[a, b].where(stays, -1), common[b, a]
            stayed = (back >= 0) & take(stays, back.clamp(min=0))
            drawn, sources[name] = torch.stack([used[b] & ~stays, used[a] & ~stayed]), source
            fresh.append(drawn[..., None].expand(-1, -1, -1, size).flatten(2))
            held = take(z, take(_row(here.slots[name], a), source.clamp(min=0)))
            kept.append(self.spaces[name].shortest(held - table[f"centre/{name}"][b]).flatten(1))
        free, old = torch.cat(fresh, 2), _row(here.offsets, a)
        offsets, log_ratio = self._draw(
            torch.stack([b, a]), free, torch.stack([torch.cat(kept, 1), old]), stepping
        )

        new, targets, valid = self._placed(society, here, a, b, sources, offsets, stepping)
        there, valid = maps.locate(table, self.spaces, new), valid & free.any(2).any(0)
        for name, slots in targets.items():
            valid = valid & ((_row(there.slots[name], b) == slots) | ~table[f"used/{name}"][b]).all(
                1
            )
            # The posterior of a set is that of a list times the number of its orders.
            counts = torch.stack([new[name].count, society[name].count]).to(old.dtype)
            log_ratio = log_ratio - (counts + 1).lgamma().diff(dim=0)[0]
        log_ratio = log_ratio + _row(there.log_share, b) - _row(here.log_share, a)
        log_ratio = log_ratio + (table["chance"][a] / table["chance"][b]).log()
        log_ratio = log_ratio + there.log_stretch - here.log_stretch
        return new, log_ratio.where(valid & log_ratio.isfinite(), -math.inf), here, a

    def observe(
        self, note: tuple[Tensor, maps.Location, Tensor], tried: Tensor, accepted: Tensor
    ) -> None:
        """Add each chain to the moments of its mode, to which the next round refits the mode."""
        rows, here, a = note
        reach = _REFIT_REACH * (self.tuned["used"].sum(1)[a] + maps.REACH)
        inside = tried[rows] & (_row(here.squares, a) < reach)
        x = torch.nn.functional.pad(_row(here.offsets, a), (1, 0), value=1).where(
            inside[:, None], 0
        )
        self.tuned["moments"] = self.tuned["moments"].index_add(0, a, x[:, :, None] * x[:, None])

    def _draw(
        self, modes: Tensor, free: Tensor, offsets: Tensor, stepping: Tensor
    ) -> tuple[Tensor, Tensor]:
        """New offsets [C, D] from the first of `modes` [2, C], and the ratio of the densities [C].

        The `free` [2, C, D] coordinates are conditional on the other `offsets` [2, C, D], of which
        the second are the present ones.
        """
        precision = self.tuned["precision"][modes]
        given = offsets.where(self.tuned["used"][modes] & ~free, 0)
        part = precision.where(free[..., None] & free[:, :, None], 0)
        factor = cholesky(part + (~free).to(part.dtype).diag_embed())
        pull = -(precision @ given[..., None]).where(free[..., None], 0)
        centre = torch.linalg.solve_triangular(factor, pull, upper=False)[..., 0]
        size = free.sum(2).to(part.dtype)
        forth = laplace.student(given[0]) * free[0]
        present = (offsets[1].where(free[1], 0)[:, None] @ factor[1])[:, 0]
        stride = _STEP * (torch.rand_like(size[0]) * 2 - 1.5).exp() / size[0].clamp(min=1).sqrt()
        unit = select(stepping, present + stride[:, None] * forth, centre[0] + forth)
        drawn = torch.linalg.solve_triangular(factor[0].mT, unit[..., None], upper=True)[..., 0]
        squares = torch.stack([forth, present - centre[1]]).square().sum(2)
        logs = laplace.log_student(squares, size) + half_log_det(factor)
        return drawn, (logs[1] - logs[0]).where(~stepping, 0)

    def _placed(
        self,
        society: Society,
        here: maps.Location,
        a: Tensor,
        b: Tensor,
        sources: dict[str, Tensor],
        offsets: Tensor,
        stepping: Tensor,
    ) -> tuple[Society, dict[str, Tensor], Tensor]:
        """The new society, the slots [C, K] of b's members, and whether [C] it can be proposed."""
        table, targets, valid, room = self.tuned, {}, torch.ones_like(stepping), self.room()
        sizes = [table[f"centre/{name}"][0].numel() for name in sources]
        for (name, source), part in zip(sources.items(), offsets.split(sizes, 1), strict=True):
            space, population, used = self.spaces[name], society[name], table[f"used/{name}"]
            spare, own = population.slots, _row(here.slots[name], a)  # one more slot takes the rest
            part = part.view(*source.shape, -1)
            arriving = used[b] & (source < 0)
            staying = take(own, source.clamp(min=0)).where(source >= 0, spare)
            alive = torch.nn.functional.pad(population.alive, (0, 1))
            alive = alive.scatter(1, own.where(used[a], spare), False).scatter(1, staying, True)
            vacancies = population.like(population.values, ~alive[:, :-1])
            slots = vacancies.nth(arriving.cumsum(1) - 1).where(arriving, spare)
            theta = space.inverse(table[f"centre/{name}"][b] + part)
            # A draw more than half-way round an angle is refused: one way is left to each point.
            direct = (space.shortest(part) == part).all(2) | stepping[:, None]
            sound = direct & theta.isfinite().all(2)
            values = torch.nn.functional.pad(population.values, (0, 0, 0, 1))
            values = values.scatter(1, slots[..., None].expand_as(theta), theta)
            new = population.like(values[:, :-1], alive.scatter(1, slots, True)[:, :-1])
            # A chain is sure of one empty slot, and of those that `room` asked for.
            count = population.count + used[b].sum(1) - used[a].sum(1)
            small = ((count - population.count).abs() <= 1) | (
                count.maximum(population.count) <= room[name]
            )
            valid = valid & (sound | ~arriving).all(1) & small & (new.count == count)
            society, targets[name] = society.replace(name, new), slots.where(arriving, staying)
        return society, targets, valid


def _unexplained(table: maps.Map, landscape: Landscape, loud: Society) -> Society:
    """A few of `loud` that lie in no mode: the best, and some at random, for wide modes."""
    fit = landscape.evaluate(loud)[1]
    if "used" in table:
        fit = fit.masked_fill(maps.explained(table, landscape.spaces, loud).any(1), -math.inf)
    rows = fit.argsort(descending=True)[: int((fit > -math.inf).sum())]
    half = max(1, _MOST_CLIMBS // 2 // landscape.cost_factor)
    best, rest = rows[:half], rows[half:]
    rest = rest[torch.randperm(len(rest), device=rows.device)[:half]]
    return loud.rows(torch.cat([best, rest]))


def _row(x: Tensor, index: Tensor) -> Tensor:
    """From `x` [C, M, ...], each chain's entry `index` [C]."""
    return take(x, index[:, None])[:, 0]
