"""The docs' tables of accuracy, from the runs in accuracy.json."""

from typing import Any

from harness import levers, published, service, short_survey
from harness.paired import PairedDifference
from harness.record import METRICS, markdown

_SURVEYED = {
    "madrid": "Madrid NO₂",
    "muenster": "Münster bicycles",
    "dublin": "Dublin footfall",
    "auckland": "Auckland footfall",
    "birmingham": "Birmingham car parks",
    "china-aqi-300": "China AQI, 300 stations",
    "pems08": "PEMS08 traffic",
}
_IN_SERVICE = _SURVEYED | {"taiwan": "Taiwan temperatures", "china-pm25": "China PM2.5"}
_WHOLE_SETS = {"compact": "PEMS08", "la-week": "`la-week`", "china-aqi": "`china-aqi`"}
_COMPACT = {
    "compact": "**`compact`**, the default",
    "compact-no-refit": "... without the refit",
    "compact-no-profile": "... without the profile",
    "compact-no-profile-no-refit": "... with neither",
    "compact-pruned": "... with sensors pruned from greedy's 2m",
}
_PAPER = {
    "paper": "**`paper`**, narrowed to train on a CPU",
    "paper-hidden-error": "... with `sensor_ranking=hidden_error`",
}
_AGAINST_CHANCE = {
    "hidden-error": "PEMS08",
    "birmingham-hidden-error": "Birmingham car parks",
    "la-week-hidden-error": "`la-week`",
}
# From a trial that accuracy.json does not hold. The docs say so beside it.
_MAE_WITH_PRETRAINING = "21.10"


def titles_of(kind: str) -> dict[str, str]:
    """Return the titles of the figures that a kind of trial records."""
    return {"service": service.TITLES, "levers": levers.TITLES}.get(kind, short_survey.TITLES)


def _cells(run: dict[str, Any], *names: str) -> list[str]:
    return [f"{run[name]:.{0 if run[name] >= 100 else 2}f}" for name in names]


def tables(runs: dict[str, Any]) -> dict[str, str]:
    def surveys(kind: str, *names: str) -> str:
        titles = titles_of(kind)
        sets = _SURVEYED if titles is short_survey.TITLES else _IN_SERVICE
        rows = [[title, *_cells(runs[f"{key}: {kind}"], *names)] for key, title in sets.items()]
        return markdown(["Set", *(titles[name] for name in names)], rows)

    def pems08(*names: str) -> list[list[str]]:
        scored = {title: runs[key] for key, title in _COMPACT.items()} | runs["compact"]["beside"]
        scored |= {title: runs[key] for key, title in _PAPER.items()}
        for title, figures in published.ACCURACY["pems08"].items():
            scored[f"Published: {title}"] = dict(zip(METRICS, figures, strict=True))
        return [[title, *_cells(run, *names)] for title, run in scored.items()]

    longer = [
        [
            title,
            *(_cells(runs[f"{name}: service"], "mae")[0] for name in (key, f"{key}-history-48")),
        ]
        for key, title in _SURVEYED.items()
    ]
    headlines = ("**", "Profile alone", "Published: VIP", "... without", "... with `sensor")
    sets = []
    for key, title in _WHOLE_SETS.items():
        run, beside = runs[key], runs[key]["beside"]
        row = [title, *_cells(run, "mae")]
        row += _cells(beside["Profile + ridge, greedy sensors"], "mae")
        sets.append(row + _cells(run, "profile_mae", "coverage_sensed", "coverage_unsensed"))
    columns = ["Set", "MAE", "Ridge's", "The profile's", "90% covers, at sensors", "Elsewhere"]
    return {
        "service headline": surveys("service", "mae", "factoring_mae", "rival_mae", "coverage"),
        "service": surveys("service", *list(service.TITLES)[:7]),
        "past": surveys("service", *list(service.TITLES)[7:]),
        "levers": surveys("levers", *levers.TITLES),
        "history": markdown(["MAE in service", "`--history 12`", "`--history 48`"], longer),
        "short": surveys("short", "mae", "factoring_mae", "halved", "next_step", "coverage"),
        "rotating": surveys("rotating", "mae", "factoring_mae", "coverage"),
        "pems08 headline": markdown(
            ["PEMS08", "Test MAE"], [row for row in pems08("mae") if row[0].startswith(headlines)]
        ),
        "pems08": markdown(["PEMS08", "MAE", "RMSE", "MAPE %"], pems08(*METRICS)),
        "sets": markdown(columns, sets),
        "pruning": _pruning(runs),
        "chance": _against_chance(runs),
        "comparisons": _comparisons(runs),
    }


def _pruning(runs: dict[str, Any]) -> str:
    def mae(key: str) -> str:
        return _cells(runs[key], "mae")[0]

    theirs = published.STUDY_MAE
    rows = [
        ["As published", mae("comparisons: VIP"), mae("paper"), "22"],
        ["With 8 epochs of pretraining", "", _MAE_WITH_PRETRAINING, ""],
        ["With `location_scaling=true`", "", mae("paper-location-scaling"), "22"],
        ["**Ranked by hidden error**", mae("hidden-error: VIP"), mae("paper-hidden-error"), "13"],
        ["On greedy sensors", mae("comparisons: greedy sensors"), mae("paper-greedy"), "9"],
        ["Published: VIP without pretraining", "", f"{theirs['no pretraining']:.2f}", ""],
        ["Published: VIP", "", f"{theirs['VIP']:.2f}", ""],
    ]
    return markdown(["PEMS08, test MAE", "`SMALL`, five seeds", "Longer", "Its epochs"], rows)


def _against_chance(runs: dict[str, Any]) -> str:
    rows = []
    for key, title in _AGAINST_CHANCE.items():
        pruned, random = runs[f"{key}: VIP"], runs[f"{key}: random sensors"]
        gain = PairedDifference.of(random["mae_by_seed"], pruned["mae_by_seed"])
        row = [title, str(len(pruned["mae_by_seed"])), *_cells(pruned, "mae")]
        row += [*_cells(random, "mae"), *gain.cells(), gain.verdict]
        rows.append(row + _cells(pruned, "ridge_mae") + _cells(random, "ridge_mae"))
    header = ["Set", "Seeds", "MAE, pruned", "Random", "Difference", "95% interval"]
    return markdown([*header, "Pruning is better", "Ridge's MAE, pruned", "Random"], rows)


def _comparisons(runs: dict[str, Any]) -> str:
    vip, theirs = runs["comparisons: VIP"], published.STUDY_MAE_WITHOUT_PRETRAINING
    rows = [["VIP", *_cells(vip, "mae"), "", "", "", ""]]
    for label in ("random sensors", "greedy sensors", "no extrapolation", "no replay"):
        run = runs[f"comparisons: {label}"]
        ours = PairedDifference.of(run["mae_by_seed"], vip["mae_by_seed"])
        quoted = f"{theirs[label] - theirs['VIP']:+.2f}" if label in theirs else ""
        rows.append([label.capitalize(), *_cells(run, "mae"), *ours.cells(), ours.verdict, quoted])
    header = [
        "PEMS08",
        "MAE",
        "Over VIP's",
        "95% interval",
        "VIP is better",
        "Published difference",
    ]
    return markdown(header, rows)
