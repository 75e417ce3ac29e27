"""Each rank's choice of device, with torch's view of the node and of the other ranks mocked."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from simulated_cuda import on

from samsara_torch.engine import shards
from samsara_torch.entry import cli, job
from samsara_torch.entry.config import composed
from samsara_torch.entry.devices import Claim
from samsara_torch.errors import ConfigError


@pytest.fixture
def join(monkeypatch):
    """Agree on a device as local rank 1 of 2, given what rank 0 claims."""

    def agree(name, gpus, first, local_rank=1):
        def gather(values, own, group):
            values[:] = first, own

        dist = mock.Mock(all_gather_object=gather, get_world_size=lambda: 2)
        cuda = {
            "is_available": lambda: gpus > 0,
            "device_count": lambda: gpus,
            "current_device": lambda: 0,
            "set_device": mock.Mock(),
            "mem_get_info": lambda device: (2**34, 2**34),
            "memory_reserved": lambda device: 0,
            "memory_allocated": lambda device: 0,
            "get_device_properties": lambda device: SimpleNamespace(uuid=f"GPU-{device.index}"),
        }
        monkeypatch.setenv("WORLD_SIZE", "2")
        monkeypatch.setenv("LOCAL_RANK", str(local_rank))
        monkeypatch.setattr(shards, "dist", dist)
        monkeypatch.setattr(shards, "_group", None)
        monkeypatch.setattr(job, "why_not_on_device", lambda *arguments: None)
        monkeypatch.setattr(job, "why_not_worth_a_gpu", lambda *arguments: None)
        with mock.patch.multiple(torch.cuda, **cuda):
            agreed = cli._agreed(composed(["+experiment=analytic", f"device={name}"]))
            device = job.engine_options(agreed.config, agreed.model, 2).device
        on_gpu = device.type == "cuda"
        assert cuda["set_device"].call_args_list == [mock.call(device)] * on_gpu
        assert not dist.new_group.called
        return str(device)

    return agree


@pytest.mark.parametrize("name", ["auto", "cuda"])
def test_a_rank_takes_the_gpu_of_its_local_rank(name, join):
    assert join(name, 2, Claim("GPU-0")) == "cuda:1"


def test_a_rank_that_is_shown_one_gpu_takes_it(join):
    assert join("cuda", 1, Claim("another"), local_rank=0) == "cuda:0"


def test_ranks_may_share_a_numbered_gpu(join):
    assert join("cuda:1", 2, Claim("on another node"), local_rank=0) == "cuda:1"
    assert join("cuda:0", 2, Claim("GPU-0")) == "cuda:0"


def test_more_ranks_than_gpus(join, caplog):
    assert join("auto", 1, Claim("GPU-0")) == "cpu" and "a GPU of its own" in caplog.text
    with pytest.raises(ConfigError, match="a GPU of its own.*--nproc-per-node 1"):
        join("cuda", 1, Claim("GPU-0"))


@pytest.mark.parametrize(
    "first, said", [(Claim(), "Rank 0 has no GPU"), (Claim(reason="Its reason."), "Its reason.")]
)
def test_one_rank_on_the_cpu_takes_all_there(first, said, join, caplog):
    assert join("auto", 2, first) == "cpu" and said in caplog.text


def test_ranks_without_gpus_need_no_warning(join, caplog):
    assert join("auto", 0, Claim()) == "cpu" and "Running on" not in caplog.text


def test_another_ranks_error_stops_this_one(join):
    with pytest.raises(ConfigError, match="its error"):
        join("cuda", 2, ConfigError("its error"))


def test_a_checkpoint_travels_on_the_host(gpu):
    sampler = SimpleNamespace(warm=True, marked=lambda: {"clock": torch.ones(2, device="cuda")})
    assert not on(shards._answer(sampler, "marked", None)[0]["clock"])


def test_ranks_wait_for_each_other_over_gloo_as_long_as_it_takes(monkeypatch):
    dist = mock.Mock(get_rank=lambda: 0, get_world_size=lambda: 1)
    monkeypatch.setattr(shards, "dist", dist)
    with shards.process_group():
        shards.exchange(None)
        shards.Shards(mock.Mock())
    made = dist.new_group.call_args.kwargs
    assert made["backend"] == "gloo" and made["timeout"].days > 365
    talk = [call for call in dist.method_calls if "object" in call[0]]
    assert len(talk) == 4 and all(call.kwargs["group"] is dist.new_group() for call in talk)
