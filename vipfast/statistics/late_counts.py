"""Locations that were counted only, or nearly only, in a fit's test rows.

Those counts are all that is known of them, so their profile and their statistics come from the
whole survey. No other location's do, and no weight of the neural network.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vipfast.statistics.model_fit import ModelFitter
from vipfast.statistics.network_model import NetworkModel, Responses
from vipfast.statistics.survey import Survey

_BY_LOCATION = ("step_error", "day_error", "level_error", "counted_until")


def with_late_counts(
    statistics: NetworkModel, survey: Survey, sensors: NDArray[np.integer[Any]]
) -> NetworkModel:
    """Return the statistics, with those of the late locations fitted on the whole survey."""
    if survey.whole is None:
        return statistics
    fitter = ModelFitter(survey.whole, sensors)
    whole = fitter.model(fitter.responses())

    def spliced(own: Any, other: Any, names: Any) -> dict[str, Any]:
        arrays = {name: getattr(own, name).copy() for name in names}
        for name, array in arrays.items():
            array[survey.late] = getattr(other, name)[survey.late]
        return arrays

    responses, errors = statistics.responses, statistics.uncertainty
    return replace(
        statistics,
        responses=Responses(**spliced(responses, whole.responses, vars(responses))),
        uncertainty=replace(errors, **spliced(errors, whole.uncertainty, _BY_LOCATION)),
        **spliced(statistics, whole, ["bias"]),
    )
