"""One random problem of each kind in `scripts/weigh_modes.py`, on default settings."""

import pytest
import weigh_modes


@pytest.mark.long
@pytest.mark.parametrize("seed", range(len(weigh_modes.KINDS)), ids=list(weigh_modes.KINDS))
def test_the_weights_are_right(seed, monkeypatch):
    monkeypatch.setattr(weigh_modes, "SECONDS", None)
    outcome = weigh_modes.weigh(seed, "run.target_ess=1000", "run.generations=20000")
    assert outcome.converged and not outcome.wrong, outcome
    assert outcome.errors.max() < 0.04
