"""A move that is chosen by name has its class's defaults, and each can be overridden."""

import subprocess
import sys

import pytest
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from samsara_torch.entry.building import instantiated
from samsara_torch.entry.config import composed
from samsara_torch.entry.move_choices import move_choices
from samsara_torch.errors import ConfigError


@pytest.mark.parametrize("group", ["birth", "mutation"])
def test_each_name_gives_its_class_with_the_default_settings(group):
    nodes = composed([f"{group}=[{','.join(move_choices()[group])}]"])[group]
    assert list(nodes) == list(move_choices()[group])
    for name, node in nodes.items():
        move = instantiated(node, name)
        assert type(move).__name__ == node["_target_"].rpartition(".")[2]
        assert vars(move) == vars(type(move)())


def test_a_setting_is_overridden_without_a_plus_and_a_misspelt_one_is_refused():
    config = composed(["birth=mitosis", "birth.mitosis.strength=0.3"])
    assert instantiated(config["birth"]["mitosis"], "birth").strength == 0.3
    assert composed(["birth=mitosis"])["birth"]["mitosis"]["strength"] == 0.2
    with pytest.raises(ConfigError, match="strenght"):
        composed(["birth=mitosis", "birth.mitosis.strenght=0.3"])


def test_a_file_can_combine_moves_and_leaves_nothing_behind_when_it_is_replaced():
    moves = composed(["+experiment=galaxy", "mutation.split_merge.rate=0.5"])["mutation"]
    rates = {name: node["rate"] for name, node in moves.items()}
    assert rates == {"telescope": 12, "galaxy_gibbs": 1, "split_merge": 0.5}
    assert list(composed(["+experiment=galaxy", "mutation=gaussian"])["mutation"]) == ["gaussian"]


def test_another_applications_store_is_left_alone():
    composed([])
    assert not {"birth", "mutation"} & set(ConfigStore.instance().repo)


def test_a_users_file_of_the_same_name_takes_the_moves_place(tmp_path):
    (tmp_path / "mutation").mkdir()
    (tmp_path / "mutation/gaussian.yaml").write_text("gaussian: {_target_: mine.Step}")
    words = ["--config-dir", str(tmp_path), "mutation=gaussian", "--cfg", "job"]
    output = subprocess.check_output([sys.executable, "-m", "samsara_torch", *words], text=True)
    shown = OmegaConf.create(output)
    assert shown.mutation == {"gaussian": {"_target_": "mine.Step"}}
