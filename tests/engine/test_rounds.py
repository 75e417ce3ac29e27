"""Warm-up's rounds end within their bounds, whatever the chains do."""

import pytest
import torch

from samsara_torch.engine.options import Options
from samsara_torch.engine.rounds import Rounds


def lengths(least, most, stable, keep_adapting=False):
    options = Options(
        chains=4, device=torch.device("cpu"), rates="constant", warmup_min=least, warmup_max=most
    )
    rounds, found = Rounds.begin(options), []
    while not rounds.finished:
        found.append(rounds.end - rounds.start)
        rounds.generations, rounds.stable = rounds.end, stable
        if not rounds.settling:
            rounds.next(options, keep_adapting)
    return found


@pytest.mark.parametrize("most", [0, 1, 99, 250, 1001, 20_000])
@pytest.mark.parametrize("stable, keep_adapting", [(False, False), (True, True)])
def test_warm_up_ends_at_its_limit_if_nothing_ends_it_sooner(most, stable, keep_adapting):
    found = lengths(0, most, stable, keep_adapting)
    assert 0.8 * most <= sum(found) <= most and len(found) < 20


def test_stable_chains_end_warm_up_at_its_shortest_length():
    assert lengths(1000, 20_000, stable=True) == [200, 200, 200, 300, 100]
