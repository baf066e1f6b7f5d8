"""Error against budget, for chosen sensors and for random ones."""

import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

from vipfast.data.readings import Readings
from vipfast.data.sites import read_costs
from vipfast.errors import VipfastError
from vipfast.host.sharing import fair_share
from vipfast.selection.budget import money, sensor_count
from vipfast.selection.placement import Budget, place_in_order
from vipfast.selection.request import make_request
from vipfast.selection.rules import make_rules
from vipfast.selection.selector import Selector
from vipfast.statistics.survey import Survey
from vipfast.statistics.survey_warnings import warn_of_survey
from vipfast.training.fitting import FitArguments, fit_model, survey_of

_RANDOM_DRAWS = 5
Scorer = Callable[[Tensor], float]


class Planner:
    """Chooses sensors within each budget, as a fit does and at random, and scores both."""

    def __init__(self, data: Readings, selector: Selector, costs: Any, seed: int) -> None:
        self.ids, self.selector, self.kept = data.ids, selector, selector.kept
        self.in_money, self.rng = costs is not None, np.random.default_rng(seed)
        self.costs: NDArray[np.float64] = np.ones(len(data.ids))
        if self.in_money:
            selector.make_room(Budget.of_sensors(np.inf, len(data.ids)))
            self.costs = read_costs(costs, data.ids, selector.pool.numpy())

    def cost_of(self, sensors: Tensor) -> float:
        return float(self.costs[sensors.numpy()].sum())

    def allowance(self, budget: Any) -> Budget:
        if self.in_money:
            allowance = Budget(money(budget, self.cost_of(self.selector.pool)), self.costs, False)
        else:
            allowance = Budget.of_sensors(sensor_count(budget, len(self.ids)), len(self.ids))
        if allowance.amount < self.cost_of(self.kept):
            raise VipfastError(
                f"the budget {budget} does not cover the {len(self.kept)} sensors to keep, which "
                f"take {self.cost_of(self.kept):g}"
            )
        if not self.in_money:
            self.selector.make_room(allowance)
        return allowance

    def judged(self, sensors: Tensor) -> float:
        return self.selector.judge.mae(sensors.numpy())

    def filled(self, sensors: Tensor, count: int) -> Tensor:
        """Return at least so many sensors. As in a fit, those past the pool go by coverage."""
        spare = self.selector.fullest_first[
            ~np.isin(self.selector.fullest_first, self.selector.pool)
        ]
        lacking = 0 if self.selector.rules else max(count - len(sensors), 0)
        return torch.cat([sensors, torch.from_numpy(spare[:lacking])])

    def random(self, allowance: Budget) -> Tensor:
        kept = self.kept.numpy()
        order = self.rng.permutation(np.setdiff1d(self.selector.pool.numpy(), kept))
        if rules := self.selector.rules:
            return torch.from_numpy(place_in_order(rules, np.append(kept, order), kept, allowance))
        picks, left = kept.tolist(), allowance.amount - self.cost_of(self.kept)
        for place in order:
            if self.costs[place] <= left:
                picks.append(int(place))
                left -= float(self.costs[place])
        return torch.tensor(picks, dtype=torch.int64)

    def table(
        self, budgets: Sequence[Any], trained: Scorer | None, progress: bool
    ) -> list[dict[str, Any]]:
        allowances = [(self.allowance(budget), str(budget)) for budget in budgets]
        allowances.sort(key=lambda entry: (entry[0].amount, entry[1]))
        allowances.append((Budget(np.inf, self.costs, False), "all"))
        greedy = self.selector.greedy()
        error, draws = (trained, 1) if trained else (self.judged, _RANDOM_DRAWS)
        rows = [self._row("none", self.kept[:0], error(self.kept[:0]), [])]
        for allowance, label in tqdm(allowances, "planning", disable=not progress, leave=False):
            fewest = allowance.amount if allowance.exact else rows[-1]["count"] * (label == "all")
            sensors = self.filled(self.selector.best_within(greedy, allowance)[0], int(fewest))
            has_choice = len(sensors) < len(self.selector.pool) and label != "all"
            drawn = [self.random(allowance) for _ in range(draws)] if has_choice else []
            rows.append(self._row(label, sensors, error(sensors), list(map(error, drawn))))
        return rows

    def _row(
        self, budget: str, sensors: Tensor, error: float, by_chance: list[float]
    ) -> dict[str, Any]:
        return {
            "budget": budget,
            "count": len(sensors),
            "cost": self.cost_of(sensors) if self.in_money else None,
            "mae": error,
            "random_mae": statistics.mean(by_chance) if by_chance else None,
            "sensors": [self.ids[index] for index in sensors.tolist()],
        }


def _profile_error(survey: Survey) -> float:
    """Return the MAE of the profile alone on the validation windows."""
    rows = np.s_[survey.train_end :]
    errors = np.abs(survey.readings[rows] - survey.usual(rows, np.s_[:]))
    targets = survey.rows_of(survey.validation_windows)[:, survey.history :] - survey.train_end
    uses = np.bincount(targets.ravel(), minlength=len(errors))
    return float(uses @ np.nansum(errors, 1) / (uses @ (~np.isnan(errors)).sum(1)))


@fair_share()
def make_plan(
    data: Readings,
    budgets: Sequence[Any],
    costs: Any,
    train: bool,
    arguments: FitArguments,
    progress: bool,
) -> dict[str, Any]:
    arguments, settings, rows = arguments.checked(data)
    fewest = max(len(set(arguments.keep)), 1)
    request = make_request(data, fewest, "greedy", arguments.keep, arguments.exclude)
    rules = make_rules(data, arguments.min_distance, arguments.regions)
    survey = survey_of(data, rows, arguments, settings)
    warn_of_survey(survey, data, settings.refresh_profile)

    def trained(sensors: Tensor) -> float:
        if not len(sensors):
            return _profile_error(survey)
        names = [data.ids[index] for index in sensors.tolist()]
        model = fit_model(data, names, "vip", arguments, progress=progress)
        return model.training.validation_mae or 0.0

    selector = Selector(data, survey, request, settings.shift_rate > 0, rules)
    planner = Planner(data, selector, costs, arguments.seed)
    return {
        "method": f"trained {arguments.preset} models" if train else "a quick linear estimate",
        "budgets": planner.table(budgets, trained if train else None, progress),
    }
