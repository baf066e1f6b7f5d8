"""Test errors on one data set: in service, with a moving counter, and after a short or a rotating
survey, beside factoring; on the usual split, beside the published figures and profile + ridge; and
the paper's studies. Finished fits are kept in --folder, so the same command resumes."""

import argparse
import statistics
import sys
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from harness import levers, published, service, short_survey
from harness.accuracy_tables import titles_of
from harness.experiment import Experiment, Scores
from harness.paired import PairedDifference
from harness.record import METRICS, markdown, means, record
from harness.studies import DATA_SETS, SMALL, STUDIES, DataSet, Variant
from vipfast import Forecaster, Readings, VipfastError, read
from vipfast.cli.options import add_reading_options, key_value, numbers, reading_keywords
from vipfast.data.time.clock import NoTimestamps
from vipfast.files import check_writable
from vipfast.selection.methods import METHODS
from vipfast.training.settings import resolve_settings


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("data", nargs="+")
    add("--name", choices=DATA_SETS, help="a known set, which brings its clock and split")
    runs = [*short_survey.SURVEYS, "main", *STUDIES, "all"]
    add("--run", nargs="+", default=["main"], choices=runs)
    add("--seeds", type=int, nargs="+", default=[0, 1, 2])
    add("--preset", default="compact", choices=("compact", "paper"), help="for the main table")
    add("--select", default="vip", choices=METHODS, help="for the main table")
    add("--full-size", action="store_true", help="run the studies on the whole paper preset")
    add("--set", metavar="KEY=VALUE", type=key_value, action="append", default=[])
    add("--history", type=int, default=Variant().history, help="for the runs after a survey")
    add("--split", type=numbers)
    add("--device", default="cpu")
    add("--folder", type=Path, default=Path("accuracy"))
    add("--record", metavar="KEY", help="keep the figures under this key")
    add("--results", type=Path, default=Path("bench/results/accuracy.json"), help="for --record")
    add_reading_options(parser)
    return parser.parse_args()


def read_set(arguments: argparse.Namespace, known: DataSet) -> Readings:
    keywords: dict[str, Any] = {"freq": known.freq, "missing": known.missing}
    keywords |= reading_keywords(arguments)
    try:
        return read(arguments.data, **keywords)
    except NoTimestamps:
        keywords.setdefault("start", known.start)
        return read(arguments.data, **keywords)


def spread(values: list[float]) -> str:
    mean = f"{statistics.mean(values):.2f}"
    return mean if len(set(values)) == 1 else f"{mean} ± {statistics.stdev(values):.2f}"


def cells(runs: list[Scores]) -> list[str]:
    scored = {metric: [run[metric] for run in runs] for metric in METRICS}
    return ["" if None in values else spread(values) for values in scored.values()]


def keep(arguments: argparse.Namespace, suffix: str, runs: list[Scores], **facts: Any) -> None:
    if arguments.record:
        entry = means(runs, tuple(name for name in METRICS if name in runs[0]))
        entry["mae_by_seed"] = [round(run["mae"], 3) for run in runs]
        record(arguments.results, arguments.record + suffix, entry | facts)


def survey_table(data: Readings, arguments: argparse.Namespace, kind: str) -> str:
    survey, permanent = short_survey.SURVEYS[kind](data)
    experiment = Experiment(survey, short_survey.SURVEY_SPLIT, arguments.folder)
    variant = Variant(dict(arguments.set), installed=permanent, history=arguments.history)
    runs = []
    for seed in arguments.seeds:
        model, _ = experiment.fitted(arguments.preset, variant, seed, arguments.device)
        if kind == "service":
            trial, alone = service.Service(data, survey, model), experiment.statistical(model)
            runs.append(trial.scores() | {"statistical_mae": trial.frozen_mae(alone)})
        elif kind == "levers":
            runs.append(levers.scores(service.Service(data, survey, model)))
        else:
            runs.append(short_survey.score(data, survey, model))
    titles = titles_of(kind)
    keep(arguments, f": {kind}", runs, **means(runs, tuple(titles)))
    figures = [spread([run[name] for run in runs]) for name in titles]
    header = [f"After a {kind} survey" if titles is short_survey.TITLES else "In service"]
    return markdown([*header, *titles.values()], [[f"vipfast {arguments.preset}", *figures]])


def main_table(experiment: Experiment, arguments: argparse.Namespace) -> str:
    variant = Variant(dict(arguments.set), select=arguments.select)
    ours: list[Any] = []
    others: dict[str, list[Any]] = defaultdict(list)
    for seed in arguments.seeds:
        model, seconds = experiment.fitted(arguments.preset, variant, seed, arguments.device)
        scores = model.evaluate(experiment.data)
        scores["validation_mae"], scores["minutes"] = (
            model._model.training.validation_mae,
            seconds / 60,
        )
        for part in ("sensed", "unsensed"):
            scores[f"coverage_{part}"] = scores[part]["coverage"]
        ours.append(scores)
        others["... with two sensors dead"] += experiment.with_dead_pairs(model, seed)
        others["The statistical forecast alone"].append(
            experiment.statistical(model).evaluate(experiment.data)
        )
        for method in ("greedy", "random"):
            ridge = experiment.ridge(model._model, method, seed)
            others[f"Profile + ridge, {method} sensors"].append(ridge)
        others["Scaled profile"].append(scores["factoring"])
        others["Profile alone"].append(scores["profile"])
    others = {label: runs for label, runs in others.items() if runs}
    facts = means(ours, ("validation_mae", "coverage_sensed", "coverage_unsensed", "width"))
    facts["profile_mae"] = means(others["Profile alone"])["mae"]
    facts["longest_fit_minutes"] = round(max(run["minutes"] for run in ours), 1)
    keep(
        arguments, "", ours, **facts, beside={label: means(runs) for label, runs in others.items()}
    )

    rows = [[f"vipfast {arguments.preset}", *cells(ours)]]
    rows += [[label, *cells(runs)] for label, runs in others.items()]
    for label, figures in published.ACCURACY.get(arguments.name, {}).items():
        rows.append([f"Published: {label}", *(f"{figure:.2f}" for figure in figures)])
    notes = [f"{name.replace('_', ' ')}: {value}\n" for name, value in facts.items()]
    return "".join([markdown(["Test rows", "MAE", "RMSE", "MAPE %"], rows), "\n", *notes])


def studies_table(experiment: Experiment, arguments: argparse.Namespace, names: list[str]) -> str:
    base = ({} if arguments.full_size else SMALL) | dict(arguments.set)
    variants = {"VIP": Variant()} | {k: v for name in names for k, v in STUDIES[name].items()}
    pretrained = resolve_settings("paper", base).pretrain_epochs > 0
    if not pretrained:
        variants.pop("no pretraining", None)
    their_errors = published.STUDY_MAE if pretrained else published.STUDY_MAE_WITHOUT_PRETRAINING
    vip: list[float] = []
    rows = []
    for label, variant in variants.items():
        print(label, file=sys.stderr)
        variant = replace(variant, settings=base | variant.settings)
        try:
            fit = partial(experiment.fitted, "paper", variant, device=arguments.device)
            fits = [fit(seed) for seed in arguments.seeds]
        except VipfastError as problem:  # such as max-degree without a graph
            if label == "VIP":
                raise
            rows.append([label, *[""] * 5, f"not run: {problem}", *[""] * 4])
            continue
        runs = [model.evaluate(experiment.data) for model, _ in fits]
        errors, against_vip = [run["mae"] for run in runs], ["", "", ""]
        if label == "VIP":
            vip = errors
        else:
            difference = PairedDifference.of(errors, vip)
            same_budget = variant.sensors == Variant().sensors
            against_vip = [*difference.cells(), difference.verdict if same_budget else ""]
        minutes = round(max(seconds for _, seconds in fits) / 60, 1)
        ridge = [experiment.ridge(model._model)["mae"] for model, _ in fits]
        facts = {"ridge_mae": round(statistics.mean(ridge), 3), "longest_fit_minutes": minutes}
        keep(arguments, f": {label}", runs, **facts)
        theirs = [their_errors.get(label), published.STUDY_JACCARD_PERCENT.get(label)]
        quoted = [f"{figure}" if figure and arguments.name == "pems08" else "" for figure in theirs]
        diversity = jaccard_percent([model for model, _ in fits])
        rows.append([label, *cells(runs), *against_vip, spread(ridge), diversity, *quoted])
    header = ["Test rows", "MAE", "RMSE", "MAPE %", "Over VIP's MAE", "95% interval"]
    header += ["VIP is better", "Ridge's MAE on its sensors", "Jaccard %"]
    header += ["Published MAE", "Published Jaccard %"]
    return markdown(header, rows)


def jaccard_percent(models: list[Forecaster]) -> str:
    rounds = [stage for model in models for stage in model._model.training.stages_of("prune")]
    distances = [stage.jaccard_distance or 0 for stage in rounds]
    return f"{100 * statistics.mean(distances or [0]):.1f}"


def main() -> None:
    arguments = parse_arguments()
    if arguments.record:
        check_writable(arguments.results)
    known = DATA_SETS.get(arguments.name, DataSet())
    split = tuple(arguments.split or known.split)
    experiment = Experiment(read_set(arguments, known), split, arguments.folder)
    print(f"{experiment.data}; mean ± standard deviation over seeds {arguments.seeds}\n")
    for kind in short_survey.SURVEYS:
        suits = short_survey.fits(experiment.data)
        if kind in arguments.run or ("all" in arguments.run and suits):
            print(survey_table(experiment.data, arguments, kind), flush=True)
    if {"main", "all"} & set(arguments.run):
        print(main_table(experiment, arguments), flush=True)
    if names := [name for name in STUDIES if {name, "all"} & set(arguments.run)]:
        print(studies_table(experiment, arguments, names))


if __name__ == "__main__":
    try:
        main()
    except (VipfastError, OSError) as error:
        sys.exit(f"error: {error}")
