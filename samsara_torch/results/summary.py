"""A run's summary, as strict JSON and as text for the terminal."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from samsara_torch.diagnostics import verdict
from samsara_torch.diagnostics.digits import shown
from samsara_torch.diagnostics.monitor import Monitor, count_label
from samsara_torch.model.society import GLOBALS
from samsara_torch.results.derived import discrete_text
from samsara_torch.storage.trees import Tree

_STOPS = {
    "target_ess": "it converged and reached run.target_ess",
    "generations": "it reached run.generations",
    "max_seconds": "it reached run.max_seconds",
    "total_seconds": "it reached run.total_seconds",
    "interrupt": "it was interrupted",
    "terminate": "it was told to terminate",
    "error": "of an error in the model",
}


def summarise(header: Tree, progress: Tree, monitor: Monitor) -> dict[str, Any]:
    """The content of `summary.json`, from what a checkpoint holds."""
    species, estimates = header["model"]["species"], monitor.estimates()
    moves = [
        {"species": name, "move": move, "tried": rejected + accepted, "accepted": accepted}
        for (name, move), (rejected, accepted) in zip(
            header["labels"], progress["tally"], strict=True
        )
    ]
    # A run of release 1 has neither.
    warmup, doubts = progress.get("warmup", {}), progress.get("doubts", {})
    usual = [move for move in moves if move["move"] not in header["seldom_accepted"]]
    problems = verdict.problems(monitor, warmup, doubts.get("problems", ()))
    misfits = doubts.get("misfits", [])
    warnings = problems + misfits + verdict.cautions(monitor, species, usual)
    warnings += doubts.get("cautions", [])
    if disagreement := progress.get("disagreement"):
        warnings.append(f"{disagreement} So all these draws are from torch.")
    target = progress["target_ess"]
    if target is not None and monitor.count_ess() < target and not problems:
        warnings.append(
            f"The ESS is {monitor.count_ess():.0f}, short of run.target_ess={target}. "
            "Raise the limit that ended the run, with resume=true."
        )
    populations = {}
    for name in species:
        if name != GLOBALS:
            sums, estimate = monitor.counts[name], estimates.get(count_label(name))
            populations[name] = {
                "count": sums.probabilities() if estimates else {},
                "count_error": sums.errors() if estimates else {},
                "mean_count": estimate.mean if estimate else species[name]["minimum"],
                "mean_count_error": estimate.error if estimate else 0.0,
                "ess": estimate.ess if estimate else None,
            }
            if prior := header["model"].get("priors", {}).get(name):  # release 1 has none
                populations[name]["count_prior"] = prior["count"]
                populations[name]["count_prior_is_default"] = prior.get("default_count", False)
    rows = header["chains"] * warmup.get("temperatures", header["temperatures"])
    diagnostics = {
        label: {key: asdict(e)[key] for key in ("ess", "rhat", "nested_rhat", "drift", "constant")}
        for label, e in estimates.items()
    }
    summary = {
        "converged": not problems,
        "fits": not misfits,
        "warnings": warnings,
        "stopped_by": progress["stopped_by"],
        "chains": header["chains"],
        "generations": progress["generations"],
        "events": rows * progress["generations"],
        "proposals": sum(move["tried"] for move in moves),
        "sampling_seconds": progress["sampling_seconds"],
        "monitoring_seconds": progress["monitoring_seconds"],
        "compile_seconds": progress["compile_seconds"],
        "warmup_events": progress["warmup_events"],
        "warmup_seconds": progress["warmup_seconds"],
        "species": populations,
        "diagnostics": diagnostics,
        "moves": moves,
    }
    summary["rates"] = header["engine"]["rates"]
    if progress.get("warmup_calls") or progress.get("calls"):
        summary |= {key: progress[key] for key in ("calls", "warmup_calls", "failed_calls")}
        summary["call_seconds"] = header["engine"].get("call_seconds")
    if warmup:
        keys = ("searches", "modes", "seen_once", "cut", "temperatures", "best_log_posterior")
        summary["warmup"] = {key: warmup[key] for key in keys}
        summary["warmup"]["escalated"] = warmup["temperatures"] > header["temperatures"]
    if len(monitor.regions):
        lagging = monitor.regions.above(verdict.MAX_REGION_RHAT)
        summary["lagging_regions"] = [region._asdict() for region in lagging]
    if progress["tempering"]:
        summary["tempering"] = progress["tempering"]
    return strict(summary)


def strict(node: Any) -> Any:
    """`node` as JSON would hold it: string keys, and null for what is not finite."""
    if isinstance(node, dict):
        return {str(key): strict(value) for key, value in node.items()}
    if isinstance(node, list):
        return [strict(value) for value in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node


def effort(summary: Mapping[str, Any]) -> list[str]:
    """Sentences on how the run ended, and what it took."""
    seconds, stop = summary["sampling_seconds"], summary["stopped_by"]
    lines = [
        ("Converged. " if summary["converged"] else "NOT CONVERGED. ")
        + "THE MODEL DOES NOT FIT THE DATA. " * (not summary["fits"])
        + (f"The run stopped because {_STOPS[stop]}." if stop else "The run has not ended."),
        f"{summary['events']:,} events in {seconds:.1f} s "
        f"({summary['events'] / (seconds or 1):,.0f}/s)"
        f" on {summary['chains']} chains, after {summary['warmup_seconds']:.1f} s of warm-up.",
    ]
    if summary.get("calls"):
        failed = summary["failed_calls"]
        lines.append(
            f"{summary['calls']:,} calls to your function, after {summary['warmup_calls']:,} in "
            "warm-up" + (f"; the forward model failed in {failed:,}." if failed else ".")
        )
    warmup = summary.get("warmup", {})
    if warmup.get("searches") and warmup["modes"]:
        lines.append(f"{warmup['searches']} searches; modes found: {warmup['modes']}.")
    if warmup.get("escalated"):
        lines.append(f"Warm-up brought in a ladder of {warmup['temperatures']} temperatures.")
    on_emulator = "DelayedAcceptance", "Rehearsal"  # its name in runs stored by release 2
    if any(move["move"] in on_emulator and move["tried"] for move in summary["moves"]):
        lines.append("Steps were taken on an emulator, and accepted by your function.")
    return lines


def as_text(summary: dict[str, Any]) -> str:
    lines = effort(summary) + [summary.get("noise", "")] * ("noise" in summary)
    for name, entry in summary["species"].items():
        ess = f", ESS {entry['ess']:,.0f}" if entry["ess"] else ""
        lines += [
            "",
            f"{name}: mean count {entry['mean_count']:.3f} +/- "
            f"{entry['mean_count_error']:.3f}{ess}",
        ]
        if entry.get("count_prior_is_default"):
            lines.append(f"  count prior: {entry['count_prior']}")
        likeliest = sorted(entry["count"], key=entry["count"].get, reverse=True)[:12]
        for count, p in entry["count"].items():
            if count in likeliest and p >= 5e-4:
                bar = "#" * round(40 * p)
                lines.append(
                    f"  p({count:>2}) = {p:.3f} +/- {entry['count_error'][count]:.3f}  {bar}"
                )
        if "occupied" in entry:
            likely = [f"p({k}) = {p:.2f}" for k, p in entry["occupied"].items() if p >= 0.01]
            lines.append("  components that hold data: " + ", ".join(likely))
    if "globals" in summary:
        lines += ["", "global parameters: median [90% interval]"]
        for name, q in summary["globals"].items():
            if "probabilities" in q:
                lines.append(f"  {name} = {discrete_text(q)}")
                continue
            error = (q["high"] - q["low"]) / 2
            median, low, high = (shown(q[key], error, 5) for key in ("median", "low", "high"))
            lines.append(f"  {name} = {median} [{low}, {high}]")
    tempering = summary.get("tempering", {})
    if tempering.get("log_evidence") is not None:
        error = tempering["log_evidence_error"]
        spread = "" if error is None else f" +/- {error:.3f}"
        lines += ["", f"log-evidence {tempering['log_evidence']:.3f}{spread}"]
    rates = [
        f"{m['move']} of {m['species']} {m['accepted'] / m['tried']:.1%}"
        for m in summary["moves"]
        if m["tried"] and m["move"] != "death"
    ]
    lines += ["", "accepted: " + ", ".join(rates)] if rates else []
    return "\n".join(lines + [f"\nWarning: {warning}" for warning in summary["warnings"]])
