"""Run the main job after each way of installing: a wheel, a git URL, and plain or editable.

It works on a clone of the last commit, in a new environment under FOLDER or a temporary one.
"""

import json
import subprocess
import tempfile
from argparse import ArgumentParser
from pathlib import Path

from bootstrap import CONSTRAINTS, ROOT, environment


def install_and_run(scratch: Path) -> None:
    clone, elsewhere = scratch / "clone", scratch / "elsewhere"
    subprocess.check_call(["git", "clone", "--quiet", ROOT, clone])
    elsewhere.mkdir()
    python = environment(scratch / "environment", ["--constraint", str(CONSTRAINTS), str(clone)])
    pip = [python, "-m", "pip", "--quiet"]
    subprocess.check_call([*pip, "wheel", "--no-deps", "--wheel-dir", scratch, clone])
    ways = {
        "plain install, from the checkout's root": ([str(clone)], clone),
        "editable install, from the checkout's root": (["--editable", str(clone)], clone),
        "editable install, from elsewhere": (["--editable", str(clone)], elsewhere),
        "git URL, from elsewhere": ([f"git+{clone.as_uri()}"], elsewhere),
        "wheel, from elsewhere": ([str(next(scratch.glob("*.whl")))], elsewhere),
    }
    for number, (way, (requirement, folder)) in enumerate(ways.items()):
        subprocess.check_call([*pip, "uninstall", "--yes", "samsara_torch"], cwd=elsewhere)
        subprocess.check_call([*pip, "install", "--no-deps", *requirement], cwd=elsewhere)
        output = scratch / f"run{number}"
        short = ["run.generations=100", "warmup.max_generations=500", "progress=false"]
        command = [python, "-m", "samsara_torch", "+experiment=gmm", f"output={output}", *short]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        count = json.loads((output / "summary.json").read_text())["species"]["mix"]["count"]
        print(f"{way}: the count peaks at {max(count, key=count.get)}", flush=True)


def main(parser: ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", metavar="FOLDER")
    folder = parser.parse_args().folder
    with tempfile.TemporaryDirectory() as temporary:
        install_and_run(Path(folder or temporary).resolve())
