"""Which files in a folder a run wrote. No other file is ever replaced or removed.

A file is a run's if it has both a name that runs use and the content that they give it. Nothing
that is reached through a symbolic link counts.
"""

import hashlib
import re
from collections.abc import Collection, Iterable
from pathlib import Path

CONFIG = "config.yaml"
SUMMARY = "summary.json"
CATALOG = "catalog.csv"
PAGE = "report.html"
PLOTS = "plots"
DASHBOARD = "tensorboard"
SOURCES = 3
"""The most sources of a species that get a corner plot."""

_SIGNATURES = {
    CONFIG: rb"(?ms)^cuda_graphs: .*^species_order: |^species_order: .*^cuda_graphs: ",
    SUMMARY: rb'(?s)\A\{\s*"converged": .*"stopped_by": .*"monitoring_seconds": ',
    CATALOG: rb"\Aspecies,probability,[^\n]*(_high|p\()",
    PAGE: rb"(?s)\A<!DOCTYPE html>.*<h2>To reproduce it</h2>.*With samsara_torch ",
}
"""What each release has written into these files."""
READABLE = tuple(_SIGNATURES)
_EVENTS = re.compile(r"events\.out\.tfevents\.\d{6}\.\d+")
"""TensorBoard's own writers put a ten-digit time first."""


def plot_name(stem: str) -> str:
    return f"{PLOTS}/{stem}.png"


def plot_comment(stem: str) -> str:
    """The comment in a plot's PNG file. It has the name, so a renamed copy is the user's."""
    return f"{stem} by samsara_torch"


def as_stem(name: str) -> str:
    """Part of a file name that is safe, and distinct even where the file system ignores case."""
    plain = re.sub(r"[^a-z0-9_]+", "_", name.lower())[:40]
    if plain == name:
        return name
    return f"{plain}-{hashlib.sha256(name.encode(errors='surrogatepass')).hexdigest()[:8]}"


def early_plots(species: Iterable[str], curves: Iterable[str]) -> set[str]:
    """The stems of the plots of releases 1 and 2, which wrote no comment into them."""
    kinds = ["count", "corner", "psrf", *(f"source_{i}" for i in range(SOURCES))]
    return {
        *("fit", "folded", "residuals", "autocorrelation", "globals"),
        *(f"reconstruction_{as_stem(name)}" for name in curves),
        *(f"{kind}_{as_stem(name)}" for name in species for kind in kinds),
    }


def is_linked(folder: Path, name: str) -> bool:
    """Whether the file `name`, or the subfolder that holds it, is a symbolic link."""
    return (folder / name).is_symlink() or (folder / name.partition("/")[0]).is_symlink()


def is_ours(folder: Path, name: str, early: Collection[str]) -> bool:
    """Whether a run wrote the readable file `name`. `early` is as from `early_plots`, or empty."""
    path = folder / name
    if is_linked(folder, name) or not path.is_file():
        return False
    if name.startswith(f"{DASHBOARD}/"):
        return bool(_EVENTS.fullmatch(path.name))
    if name not in _SIGNATURES and name != plot_name(path.stem):
        return False
    try:
        content = path.read_bytes()
    except OSError:
        return False
    if name in _SIGNATURES:
        return bool(re.search(_SIGNATURES[name], content))
    return f"Comment\0{plot_comment(path.stem)}".encode(errors="replace") in content or (
        path.stem in early and b"Software\0Matplotlib" in content
    )


def readable_files(folder: Path, early: Collection[str]) -> list[Path]:
    """All that a run has written in `folder` for people to read."""
    inner = [*folder.glob(f"{PLOTS}/*"), *folder.glob(f"{DASHBOARD}/*")]
    names = [*READABLE, *(path.relative_to(folder).as_posix() for path in inner)]
    return [folder / name for name in names if is_ours(folder, name, early)]
