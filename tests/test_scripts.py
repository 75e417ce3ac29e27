"""The commands in scripts/ still start, and an ablation leaves out what it says."""

import sys
from argparse import ArgumentParser
from pathlib import Path

import benchmark
import pytest
import validate
from benchmarks import ablation
from benchmarks.ablated_run import without
from commands import dispatch

from samsara_torch import moves


@pytest.mark.parametrize(
    ("package", "commands"), [("benchmarks", benchmark.COMMANDS), ("validation", validate.COMMANDS)]
)
def test_each_command_gives_its_help(package, commands, monkeypatch, capsys):
    if sys.platform != "linux":
        pytest.skip("some commands need Linux")
    for name in commands:
        monkeypatch.setattr(sys, "argv", ["script.py", name, "--help"])
        with pytest.raises(SystemExit) as stop:
            dispatch("", package, commands)
        assert stop.value.code == 0
        assert f"usage: script.py {name}" in capsys.readouterr().out


def test_a_species_is_never_left_without_a_move():
    learned, walk, step = (
        moves.LearnedBirth(rate=3),
        moves.GaussianMutation(),
        moves.NeighbourStep(),
    )
    assert without([walk, step], walk.label) == [step]
    assert without([walk], walk.label) == [walk]
    assert [type(move) for move in without([step], step.label)] == [moves.GaussianMutation]
    [birth] = without([learned], learned.label)
    assert type(birth) is moves.PriorBirth and birth.rate == 3


PROGRAM = """
import sys
import samsara_torch as st

species = st.Species("a", {"x": (0, 1)}, st.PoissonCount(2))
chosen = [st.moves.GaussianMutation(), st.moves.NeighbourStep()]
st.sample(st.Model(species), *sys.argv[2:], birth="prior", mutation=chosen, generations=200,
          chains=8, warmup={"max_generations": 100, "search": False}, progress=False)
"""


@pytest.mark.long
def test_an_ablation_finds_the_moves_and_leaves_one_out(tmp_path, monkeypatch, capsys):
    Path(tmp_path, "program.py").write_text(PROGRAM)
    outcomes, run = [], ablation.run

    def recorded(*arguments, **keywords):
        outcomes.append(run(*arguments, **keywords))
        return outcomes[-1]

    monkeypatch.setattr(ablation, "run", recorded)
    words = ["case", f"--program={tmp_path}/program.py", "--only", "NeighbourStep", "--also"]
    monkeypatch.setattr(sys, "argv", ["ablate", *words])
    ablation.main(ArgumentParser())
    defaults, ablated = ({move["move"] for move in o.summary["moves"]} for o in outcomes)
    assert outcomes[0].removable == ["GaussianMutation", "NeighbourStep"]
    assert defaults - ablated == {"NeighbourStep"}
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [row[2] for row in rows] == ["Defaults", "Without `NeighbourStep`"]
    assert rows[0][6] == "1.00"
