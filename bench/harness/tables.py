"""The scalability results as Markdown tables."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from harness import published
from harness.contenders import A_TENTH, FORMAT_1, OWN_PRECISION, SUBSET
from harness.record import figure, markdown

Case = dict[str, Any]
A_MILLION = "compact at a million"
_RATIOS = {
    FORMAT_1: "format 1's time over ours",
    A_TENTH: "time over a tenth's",
    SUBSET: "time over a subset's",
}


def lead(case: Case, ours: str) -> tuple[str, float] | None:
    """Return the fastest peer on the same device, and its time over ours.

    Only checked outputs count. Ours in fp16 competes with the peers of both precisions.
    """
    timed = {name: r for name, r in case["results"].items() if r.get("difference") is not None}
    if ours not in timed:
        return None
    peers = {
        name: result["median_ms"]
        for name, result in timed.items()
        if result["role"] == "peer"
        and result["device"] == timed[ours]["device"]
        and result["precision"] in ("fp32", timed[ours]["precision"])
    }
    if not peers:
        return None
    fastest = min(peers, key=peers.__getitem__)
    return fastest, peers[fastest] / timed[ours]["median_ms"]


def mean_lead(cases: list[Case], ours: str) -> float | None:
    ratios = [found[1] for case in cases if (found := lead(case, ours))]
    return statistics.geometric_mean(ratios) if ratios else None


def failures_of_ours(results: dict[str, dict[str, Any]]) -> Iterator[str]:
    """Name each of ours that did not load, did not finish, was wrong or could not be checked."""
    for name, result in results.items():
        if result["role"] == "ours" and result.get("difference") is None:
            yield f"{name} {result.get('failure', 'unchecked, as the reference did not run')}"


def time_cell(result: dict[str, Any] | None, threads: int = 1) -> str:
    """Give the median or the kind of failure, and mark a time that took fewer than `threads`."""
    if result is None:
        return ""
    if "failure" in result:
        return str(result["failure"]).partition(":")[0]
    return figure(result["median_ms"]) + "*" * result["cold"] + "†" * (result["threads"] < threads)


def _error_row(cases: list[Case], name: str) -> list[str]:
    errors = [case["results"].get(name, {}).get("difference") for case in cases]
    cells = ["" if error is None else f"{error:.0e}" for error in errors]
    return [f"{name}: difference from torch, deviations", *cells]


def _against(name: str, case: Case, result: dict[str, Any]) -> str:
    if not (theirs := case["results"].get(name, {}).get("median_ms")):
        return ""
    ratio = theirs / result["median_ms"]
    return f"{ratio if name == FORMAT_1 else 1 / ratio:.2f}"


def _own_rows(cases: list[Case], ours: str, peak_flops: float) -> Iterator[list[str]]:
    def row(label: str, cell: Callable[[Case, dict[str, Any]], str]) -> list[str]:
        found = [(case, case["results"].get(ours, {})) for case in cases]
        return [f"{ours}: {label}", *(cell(c, r) if "median_ms" in r else "" for c, r in found)]

    def share(case: Case, result: dict[str, Any]) -> str:
        least = {
            "arithmetic": case["operations"] / peak_flops,
            "memory": case["bytes"] / case["bandwidth"],
        }
        binding = max(least, key=least.__getitem__)
        return f"{least[binding] / (result['median_ms'] / 1e3):.0%} of {binding}"

    title = "**fastest peer's time over ours**"
    yield row(title, lambda case, _: f"**{x[1]:.2f}**" if (x := lead(case, ours)) else "")
    for name, label in _RATIOS.items():
        if ours == "native" and any(name in case["results"] for case in cases):
            yield row(label, partial(_against, name))
    title = "10th to 90th percentile, ms"
    yield row(title, lambda _, r: f"{figure(r['p10_ms'])} to {figure(r['p90_ms'])}")
    yield _error_row(cases, ours)
    if ours == "native":
        yield row("share of the limit that binds", share)
        yield row("bandwidth at this size, GB/s", lambda case, _: figure(case["bandwidth"] / 1e9))
    title = "peak host memory, MB"
    yield row(title, lambda _, r: f"{r['peak_bytes'] / 1e6:.0f}" if r["peak_bytes"] else "")
    yield row("load, s", lambda _, r: f"{r['load_seconds']:.2f}")


def _published_rows(cases: list[Case], table: dict[str, Any], note: str) -> Iterator[list[str]]:
    for name, by_size in table.items():
        values = [by_size.get(case["locations"], "") for case in cases]
        yield [f"{name}, {note}", *("out of memory" if v is None else str(v) for v in values)]


def _parameter_rows(cases: list[Case]) -> Iterator[list[str]]:
    def millions(label: str, *parts: str) -> list[str]:
        return [label, *(f"{sum(c['parameters'][p] for p in parts) / 1e6:.2f}" for c in cases)]

    yield millions("Embeddings and bridge, which grow with n", "embeddings", "bridge")
    yield millions("The rest", "constant")
    yield millions("Total, by the paper's accounting", "embeddings", "bridge", "constant")
    if cases[0]["group"] == "paper":
        yield from _published_rows(cases, published.PARAMETERS, "published")
    yield millions("Numbers in our file", "stored")
    yield ["File, MB", *(f"{case['file_bytes'] / 1e6:.1f}" for case in cases)]


def by_group(report: dict[str, Any]) -> dict[str, list[Case]]:
    groups: dict[str, list[Case]] = {}
    for case in report["cases"]:
        groups.setdefault(case["group"], []).append(case)
    return groups


def render(report: dict[str, Any]) -> str:
    machine = report["machine"]
    parts = [
        f"# {machine['description']}\n\n"
        f"Measured limits: {machine['peak_flops'] / 1e9:.0f} GFLOP/s in fp32, and "
        f"{machine['bandwidth'] / 1e9:.0f} GB/s from main memory.\n"
        "Weights are random but well scaled, with masks at the published sparsity, unless a file\n"
        "is named. m = n / 10, 12 steps in and out, batch 1 unless stated. * marks a first call,\n"
        "and † a library that was faster on one thread than on all.\n"
    ]
    for group, cases in by_group(report).items():
        sizes = [f"{case['locations']:,}" for case in cases]
        roles = {name: r["role"] for case in cases for name, r in case["results"].items()}
        rows = []
        for name in roles:
            found = [case["results"].get(name) for case in cases]
            rows.append([name, *(time_cell(result, machine["threads"]) for result in found)])
            if any(result and result["precision"] == OWN_PRECISION for result in found):
                rows.append(_error_row(cases, name))
        if group == "paper":
            note = f"published, on an {published.SCALABILITY_HARDWARE}"
            rows += _published_rows(cases, published.MILLISECONDS, note)
        ours = [name for name, role in roles.items() if role == "ours"]
        rows += [row for name in ours for row in _own_rows(cases, name, machine["peak_flops"])]
        parts += [f"## {group}\n", markdown(["Median ms, at n =", *sizes], rows)]
        for name in ours:
            if len(cases) > 1 and (mean := mean_lead(cases, name)):
                parts.append(f"Geometric mean of {name}'s ratios: **{mean:.2f}**\n")
        if all("parameters" in case for case in cases):
            header = ["Millions of parameters, at n =", *sizes]
            parts.append(markdown(header, list(_parameter_rows(cases))))
    failures = {(n, r.get("failure", "")) for c in report["cases"] for n, r in c["results"].items()}
    parts += [f"{name} {failure}\n" for name, failure in sorted(failures) if ":" in failure]
    return "\n".join(parts)


def weakest_first(reports: dict[str, Any]) -> list[str]:
    """By the default preset's lead."""
    return sorted(reports, key=lambda k: mean_lead(by_group(reports[k])["compact"], "native") or 0)


def headline(reports: list[dict[str, Any]]) -> str:
    """Give a row to each preset on each machine, and in a second table to each trained model."""
    rows, trained = [], []
    for report in reports:
        groups, machine = by_group(report), report["machine"]["description"]
        for preset in ("compact", "paper"):
            cases = groups[preset]
            least = min(found[1] for case in cases if (found := lead(case, "native")))
            million = lead(groups[A_MILLION][0], "native") if preset == "compact" else None
            ratios = [mean_lead(cases, "native"), least, million and million[1]]
            cells = [f"{ratio:.2f}" if ratio else "" for ratio in ratios]
            largest = time_cell(cases[-1]["results"]["native"])
            rows.append([f"`{preset}` on {machine}", *cells, largest])
        for case in report["cases"]:
            if case.get("trained") and (found := lead(case, "native")):
                ours, label = case["results"]["native"], case["group"]
                label += f", on {machine}" if len(reports) > 1 else ""
                cells = [f"{case['locations']:,}", time_cell(ours), found[0], f"{found[1]:.2f}"]
                trained.append([label, *cells])
    header = ["", "Times as fast: geometric mean", "Least", "At a million", "ms at 100,000"]
    tables = [markdown(header, rows)]
    if trained:
        header = ["Trained model", "Locations", "ms", "Fastest peer", "Times as fast"]
        tables.append(markdown(header, trained))
    return "\n".join(tables)
