"""What does not fit in memory is refused before it is allocated, and nothing else is."""

import errno
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from harness import QUICK

import samsara_torch as st
from samsara_torch.entry import ending, run
from samsara_torch.errors import ConfigError, DataError, ModelError
from samsara_torch.model import memory
from samsara_torch.model.memory import OutOfMemory, limited, tightest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limits are Linux's")
resource = pytest.importorskip("resource")

MIB = 2**20
BRIEF = {
    **QUICK,
    "device": "cpu",
    "chains": 4,
    "mutation": "prior",
    "generations": 300,
    "warmup": {"max_generations": 20, "search": False},
}
VERSIONS = {
    1: ("4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    2: ("0::/slurm/job/step", "", "memory.max", "memory.current"),
}


@pytest.fixture
def job(tmp_path_factory, monkeypatch):
    """Shows the package a job's cgroups, in files of the test's own. Sizes are in MiB."""

    def enter(limit, used=0, cached=0, version=2):
        root = tmp_path_factory.mktemp("system")
        line, controller, most, current = VERSIONS[version]
        (root / "self").mkdir()
        (root / "self/cgroup").write_text(f"3:cpuset:/other\n{line}\n")
        (root / "self/status").symlink_to("/proc/self/status")
        (root / "meminfo").write_text(f"MemTotal: {2**26} kB\nMemAvailable:  {2**25} kB\n")
        none, prefix = ("max", "") if version == 2 else (2**63 - 4096, "total_")
        for group, size in (("slurm", none), ("slurm/job", limit * MIB), ("slurm/job/step", none)):
            folder = root / controller / group
            folder.mkdir(parents=True)
            (folder / most).write_text(f"{size}\n")
            (folder / current).write_text(f"{used * MIB}\n")
            (folder / "memory.stat").write_text(f"anon 1\n{prefix}inactive_file {cached * MIB}\n")
        monkeypatch.setattr(memory, "_PROC", root)
        monkeypatch.setattr(memory, "_CGROUPS", root)

    return enter


@contextmanager
def ulimit(kind, use, spare):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (memory._sizes(Path("/proc/self/status"))[use] + spare, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


def reserve(mib):
    """An allocation that is never written to, so that a test which fails uses no memory."""
    return torch.empty(mib * MIB, dtype=torch.uint8)


def model(log_likelihood=None, **extra):
    return st.Model(st.Species("s", {"x": (0, 1)}, st.FlatCount(1, 1)), log_likelihood, **extra)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_limit_above_the_process_own_group_counts_with_what_is_used(version, job):
    job(2048, used=1500, cached=476, version=version)
    assert tightest()[:3] == ("the job's memory limit", 2048 * MIB, 1024 * MIB)


def test_the_machine_counts_what_is_available(job):
    job(2**20)
    assert tightest()[:3] == ("the machine's memory limit", 2**36, 2**35)


@pytest.mark.parametrize("allocate", [reserve, lambda mib: np.empty(mib * MIB, np.uint8)])
def test_what_the_kernel_would_grant_and_then_kill_for_is_refused(allocate, job):
    job(2048, used=1536)
    before = resource.getrlimit(resource.RLIMIT_DATA)
    with limited():
        allocate(400)
    message = "another 1 GiB: the job's memory limit is 2 GiB.*ask for more memory"
    with pytest.raises(OutOfMemory, match=message), limited(), limited():
        allocate(1024)
    assert resource.getrlimit(resource.RLIMIT_DATA) == before
    allocate(1024)  # the control: outside, nothing stands in its way


@pytest.mark.parametrize(
    ("kind", "use", "flag"), [("RLIMIT_AS", "VmSize", "-v"), ("RLIMIT_DATA", "VmData", "-d")]
)
def test_ulimit_is_named_and_left_as_it_was(kind, use, flag):
    with ulimit(kind := getattr(resource, kind), use, 300 * MIB):
        before = resource.getrlimit(kind)
        with pytest.raises(ConfigError, match=f"chains=.*raise ulimit {flag}"):
            st.sample(model(), **{**BRIEF, "chains": 50_000})
        with pytest.raises(ConfigError, match=f"not enough memory.*raise ulimit {flag}"):
            st.sample(model(lambda society: reserve(1024)), **BRIEF)
        assert st.sample(model(), **BRIEF).draws
        assert resource.getrlimit(kind) == before


def test_a_model_made_in_python_is_refused(job):
    job(512)
    x, lines = np.arange(9.0), st.Species("line", {"height": (0, 1)}, st.PoissonCount(1))

    def line(x, height):
        return height * x + 0 * len(reserve(1024))

    with pytest.raises(OutOfMemory, match="job's memory limit"):
        st.sample(st.Model(lines, st.SignalLikelihood(x, x, {"line": line}, sigma=1)), **BRIEF)


def test_long_data_in_a_plain_function_are_not_refused_on_a_guess(job):
    job(512)
    likelihood = st.FunctionLikelihood(lambda society, y: society.new_zeros(), y=np.zeros(10**6))
    assert st.sample(model(likelihood), **{**BRIEF, "chains": 64, "generations": 10}).draws


@pytest.mark.parametrize("where", ["likelihood", "monitor"])
def test_the_draws_so_far_are_kept_and_the_model_is_not_blamed(where, job, tmp_path, monkeypatch):
    job(512)
    blocks, take = [], run.Run._take

    def taken(*arguments):
        blocks.append(take(*arguments))
        if where == "monitor" and len(blocks) == 2:
            reserve(1024)

    def log_likelihood(society):
        if len(blocks) == 2:
            reserve(1024)
        return society.new_zeros()

    monkeypatch.setattr(run.Run, "_take", taken)
    with pytest.raises(OutOfMemory, match="^There is not enough memory") as caught:
        st.sample(model(log_likelihood), output=tmp_path, **BRIEF)
    assert caught.value.result.summary["generations"] == 200
    assert st.load(tmp_path).summary["generations"] == 200
    blocks.append(None)
    resumed = st.sample(model(log_likelihood), output=tmp_path, resume=True, **BRIEF)
    np.testing.assert_array_equal(resumed.weights, st.sample(model(), **BRIEF).weights)


def test_a_report_that_does_not_fit_costs_no_draws(job, tmp_path, monkeypatch, caplog):
    job(512)
    write = ending.write_report
    monkeypatch.setattr(ending, "derive", lambda model, draws: reserve(1024))
    monkeypatch.setattr(
        ending, "write_report", lambda r, full: reserve(1024) if full else write(r, full)
    )
    assert st.sample(model(), output=tmp_path, **{**BRIEF, "report": True}).draws
    assert "report was cut short. There is not enough memory" in caplog.text
    assert "model's curves" not in caplog.text and (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(
    "failure",
    [
        MemoryError(),
        RuntimeError("std::bad_alloc"),
        OSError(errno.ENOMEM, "no room"),
        ImportError("libx.so: failed to map segment from shared object"),
    ],
)
def test_a_failed_allocation_is_found_under_whatever_was_blamed(failure):
    with pytest.raises(OutOfMemory), limited():
        try:
            raise failure
        except Exception:
            raise DataError("The file is damaged.") from None


def test_other_errors_stay_as_they_are_even_in_a_retry():
    try:
        raise MemoryError
    except MemoryError:
        with pytest.raises(ModelError, match="ZeroDivisionError"):
            st.sample(model(lambda society: 1 / 0), **BRIEF)


@pytest.mark.long
def test_linear_algebra_neither_hangs_nor_exits_when_memory_is_nearly_full():
    program = """
import resource, numpy, scipy.linalg
from samsara_torch.model import memory
with memory.limited():
    matrix = numpy.ones((300, 300))
    size = memory._sizes(memory._PROC / "self/status")["VmSize"]
    resource.setrlimit(resource.RLIMIT_AS, (size + 2**24, size + 2**24))
    scipy.linalg.qr(matrix @ matrix)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
