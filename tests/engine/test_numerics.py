"""Torch's switches are pinned during a run, and left as the caller had them."""

import pytest
import torch

from samsara_torch.engine.numerics import pinned

BACKENDS = torch.backends
SWITCHES = BACKENDS.cuda.matmul, BACKENDS.mkldnn.matmul, BACKENDS.cudnn.conv, BACKENDS.cudnn.rnn
CUDA = torch.device("cuda")


def switches():
    found = [switch.fp32_precision for switch in SWITCHES]
    for old in (torch.get_float32_matmul_precision, lambda: BACKENDS.cuda.matmul.allow_tf32):
        try:
            found.append(old())
        except RuntimeError:  # where the old and the new switches disagree
            found.append(None)
    filling = torch.utils.deterministic.fill_uninitialized_memory
    return [*found, torch.get_deterministic_debug_mode(), filling]


@pytest.fixture(autouse=True)
def defaults_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    for switch in (BACKENDS, *SWITCHES[:2]):
        switch.fp32_precision = "none"
    torch.set_deterministic_debug_mode(0)


@pytest.mark.parametrize(
    "choose",
    [
        lambda: None,
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(BACKENDS.cuda.matmul, "allow_tf32", True),
        lambda: setattr(BACKENDS.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(BACKENDS, "fp32_precision", "tf32"),
        lambda: torch.set_deterministic_debug_mode("error"),
    ],
)
def test_each_way_of_setting_them_is_overruled_and_restored(choose):
    choose()
    before = switches()
    with pytest.raises(KeyError), pinned(CUDA):
        *precisions, old, allowed, deterministic, _ = switches()
        raise KeyError
    assert set(precisions) <= {"none", "ieee"} and (old, allowed) == ("highest", False)
    assert deterministic and switches() == before


def test_a_switch_follows_the_general_one_again():
    BACKENDS.fp32_precision = "tf32"
    with pinned(CUDA):
        pass
    BACKENDS.fp32_precision = "ieee"
    assert BACKENDS.cuda.matmul.fp32_precision == "ieee"


def test_the_cpu_keeps_its_own_algorithms():
    before = switches()
    with pinned(torch.device("cpu")):
        assert switches() == before
