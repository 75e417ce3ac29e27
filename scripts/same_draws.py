"""Whether each shipped experiment gives the very draws of another commit, on the CPU.

    python scripts/same_draws.py COMMIT [EXPERIMENT ...]

Use it to show that a refactoring changes no result. Runs are short, but search, adapt and sample.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = """
import hashlib, sys
import samsara_torch as st
assert st.__file__.startswith(sys.argv[1]), st.__file__
smaller = ["model.sources=100"] * (sys.argv[2] == "crowded")
result = st.sample(sys.argv[2], *smaller, "warmup.max_generations=600", generations=200,
                   seed=3, device="cpu", progress=False)
draws = result.thinned(step=1)
arrays = [draws.weights, draws.log_posterior, *map(draws.values, result.species)]
print(hashlib.sha256(b"".join(x.tobytes() for x in arrays)).hexdigest())
"""


def digest(folder: Path, experiment: str) -> bytes:
    command = [sys.executable, "-c", PROGRAM, str(folder), experiment]
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return done.stdout


@contextmanager
def checkout(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
        yield Path(folder)


def experiments(folder: Path) -> list[str]:
    return sorted(path.stem for path in (folder / "conf/experiment").iterdir())


def main(commit: str, *chosen: str) -> bool:
    same = []
    with checkout(commit) as other:
        for name in chosen or experiments(other):
            same.append(digest(other, name) == digest(ROOT, name))
            print(f"{name}: {'the same draws' if same[-1] else 'OTHER DRAWS'}", flush=True)
    return all(same)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
