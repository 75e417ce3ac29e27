"""How long each round of warm-up is, and when the rounds end.

Rounds grow until the chains have stopped drifting and agree. Adapting changes the rates, so a last
round with everything frozen lets the chains settle.
"""

from dataclasses import dataclass, field

from torch import Tensor

from samsara_torch.engine.options import BLOCK, Options

_ADAPTING = 0.8
"""The share of the longest warm-up that may adapt. The rest is kept for settling."""
_SHORTEST_ROUND = 2 * BLOCK
"""Generations. Later rounds are half as long as all before them."""
_SETTLING_PARTS = 4
"""The frozen round lasts a quarter of the generations before it, for chains that still drift."""
_STABLE_SETTLING_PARTS = 10
"""A tenth is enough for stable chains, which need only follow the new rates."""


@dataclass
class Rounds:
    """Progress through the rounds, and the verdict on the last one. Every field is checkpointed."""

    generations: int = 0  # run so far
    ended: int = 0  # rounds
    start: int = 0  # the generation at which this round began
    end: int = 0  # and at which it will end
    settling: bool = False  # this is the frozen last round
    short_start: bool = False  # the first two rounds are one block each
    cut: bool = False  # by the limit on time

    # What `RoundLog.judge` made of the last round.
    agreed: bool = False  # the chains agree with each other
    stable: bool = False  # and they no longer drift
    mixes_fast: bool = False  # so fast that a short warm-up will do
    stuck: int = 0  # rounds in a row in which the chains stayed far apart
    spread: float = 0.0  # the standard deviation of the log-likelihood within a chain
    means: Tensor | None = None  # [C, Q] of the monitored quantities
    at_cap: list[str] = field(default_factory=list)  # species always at their largest count
    all_at_cap: bool = False

    @classmethod
    def begin(cls, options: Options) -> "Rounds":
        rounds = cls()
        rounds._plan(options)
        return rounds

    @property
    def is_over(self) -> bool:
        """Whether the present round is."""
        return self.generations >= self.end

    @property
    def finished(self) -> bool:
        return self.settling and self.is_over

    def next(self, options: Options, keep_adapting: bool) -> None:
        """Begin another round. With `keep_adapting`, stable chains do not end the adaptation."""
        self.ended += 1
        self._plan(options, keep_adapting)

    def _plan(self, options: Options, keep_adapting: bool = False) -> None:
        done, least, most = self.generations, options.warmup_min, options.warmup_max
        if self.mixes_fast and options.warmup_min_if_fast is not None:
            # With every count at its cap, there are no rare counts to wait for.
            least = 0 if self.all_at_cap else options.warmup_min_if_fast
        adapting = int(_ADAPTING * most)
        converged = self.stable and not keep_adapting and done >= _ADAPTING * least
        self.settling = self.cut or converged or done >= adapting
        if self.settling:
            parts = _STABLE_SETTLING_PARTS if self.stable else _SETTLING_PARTS
            wanted = 0 if self.cut else max(done // parts, least - done)
            length = min(max(BLOCK, wanted), most - done)
        else:
            shortest = BLOCK if self.short_start and self.ended < 2 else _SHORTEST_ROUND
            length = min(max(shortest, BLOCK * (done // _SHORTEST_ROUND)), adapting - done)
        self.start, self.end = done, done + length

    def shorten(self, options: Options) -> None:
        """Begin with short rounds, unless the user has set the length of warm-up."""
        if options.warmup_min_if_fast is not None and not self.generations:
            self.short_start = True
            self._plan(options)

    def hurry(self, generations: int) -> None:
        """End this round within `generations` from now, and then settle in one block."""
        self.cut = True
        self.end = min(self.end, self.generations + generations)

    def abandon(self) -> None:
        """End warm-up here, with no last round and no settling."""
        self.cut, self.settling, self.end = True, True, self.generations
