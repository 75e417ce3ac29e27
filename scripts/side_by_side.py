"""CPU time from the command to a converged answer, beside another commit, on one core each.

    python scripts/side_by_side.py COMMIT [EXPERIMENT ...] [OVERRIDE ...]

The two run at the same time, so they see the same machine. It needs two idle cores.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from same_draws import ROOT, checkout, experiments


def start(folder: Path, output: Path, words: list[str]) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "samsara_torch", *words, f"output={output}", "progress=false"]
    environment, quiet = {**os.environ, "OMP_NUM_THREADS": "1"}, subprocess.DEVNULL
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=quiet, stderr=quiet)


def finish(process: subprocess.Popen[bytes], output: Path) -> str:
    usage = os.wait4(process.pid, 0)[2]
    summary = json.loads((output / "summary.json").read_text())
    verdict = "" if summary["converged"] else ", NOT CONVERGED"
    seconds = usage.ru_utime + usage.ru_stime
    return f"{seconds:.0f} s (warm-up {summary['warmup_seconds']:.0f}){verdict}"


def main(commit: str, *words: str) -> None:
    overrides = [word for word in words if "=" in word]
    with checkout(commit) as other, tempfile.TemporaryDirectory() as scratch:
        for folder in (ROOT, other):  # as an installed package is
            compileall.compile_dir(folder / "samsara_torch", quiet=1)
        for name in [word for word in words if "=" not in word] or experiments(other):
            outputs = [Path(scratch, f"{name}_{side}") for side in range(2)]
            pairs = zip((ROOT, other), outputs, strict=True)
            running = [
                (start(folder, out, [f"+experiment={name}", *overrides]), out)
                for folder, out in pairs
            ]
            ours, theirs = (finish(*run) for run in running)
            print(f"{name}: {ours}; at {commit}, {theirs}", flush=True)


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    main(*sys.argv[1:])
