import numpy as np
import pytest

import vipfast
from vipfast.forecast import evaluation
from vipfast.forecast.metrics import ErrorTotals


def scores(forecast, labels):
    totals = ErrorTotals(1, len(labels))
    totals.add(np.float32([[forecast]]), np.float32([[labels]]))
    return {name: value for name, value in totals.scores().items() if value is not None}


def test_missing_labels_are_skipped():
    assert scores([5, 11, 22], [np.nan, 10, 20]) == pytest.approx(
        {"mae": 1.5, "rmse": 2.5**0.5, "mape": 10, "count": 2}
    )


def test_a_zero_label_counts_everywhere_but_in_mape():
    result = scores([5, 11, 22], [0, 10, 20])
    assert (result["mae"], result["mape"]) == pytest.approx((8 / 3, 10))


def test_a_nan_forecast_never_scores_well():
    assert np.isnan(scores([np.nan, 11], [10, 10])["mae"])


def test_scores_match_a_loop_over_predict(compact, survey):
    frame = survey.to_frame()
    first_test_row = round(0.8 * len(frame))
    errors = np.stack(
        [
            (compact.predict(frame.iloc[row - 12 : row]) - frame.iloc[row : row + 12]).abs()
            for row in range(first_test_row, len(frame) - 11)
        ]
    )
    result = compact.evaluate(survey)
    sensed = frame.columns.isin(compact.sensors)
    assert result["windows"] == len(errors)
    assert result["mae"] == pytest.approx(np.nanmean(errors), rel=1e-4)
    assert result["rmse"] == pytest.approx(np.nanmean(errors**2) ** 0.5, rel=1e-4)
    assert result["sensed"]["mae"] == pytest.approx(np.nanmean(errors[..., sensed]), rel=1e-4)
    assert result["unsensed"]["mae"] == pytest.approx(np.nanmean(errors[..., ~sensed]), rel=1e-4)
    assert result["by_horizon"][4]["mae"] == pytest.approx(np.nanmean(errors[:, 4]), rel=1e-4)


def test_scores_ignore_batch_size_and_column_order(compact, survey, monkeypatch):
    expected = compact.evaluate(survey)
    monkeypatch.setattr(evaluation, "_BATCH_ELEMENTS", 1000)
    result = compact.evaluate(vipfast.read(survey.to_frame().iloc[:, ::-1]))
    for metric in ("mae", "rmse", "mape"):
        assert result[metric] == pytest.approx(expected[metric])


def test_training_rows_are_never_scored_as_test_rows(compact, survey):
    with pytest.raises(vipfast.VipfastError, match="--rows"):
        compact.evaluate(vipfast.read(survey.to_frame().iloc[:600]))
