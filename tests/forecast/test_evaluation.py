from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import commuters, forecaster, frame_of, quick_fit

import vipfast
from vipfast.backends.random_model import random_model
from vipfast.cli.evaluate import print_scores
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


def flat_model(never_negative=True):
    """Its profile is 10, 20 and 40 at all times, and its sensors are the first two."""
    model = random_model("compact", 3, 2, history=2, horizon=1)
    model.arrays.update(sensors=np.int32([0, 1]), profile_level=np.float32([10, 20, 40]))
    model.arrays["profile_weights"][:] = 0
    model = replace(model, training=replace(model.training, never_negative=never_negative))
    return forecaster(model)


def test_the_baselines_against_values_worked_out_by_hand():
    model = flat_model()
    data = vipfast.read(frame_of([[5, 14, 0], [6, np.nan, 0], [7, 10, 30]], model.locations))
    result = model.evaluate(data)
    # The three readings are 0.5, 0.7 and 0.6 of their means, so scaling gives 6, 12 and 24.
    assert result["factoring"]["mae"] == pytest.approx((1 + 2 + 6) / 3)
    assert result["profile"]["mae"] == pytest.approx((3 + 10 + 10) / 3)
    assert result["held"]["sensed"]["mae"] == pytest.approx((1 + 4) / 2)
    assert result["held"]["unsensed"]["mae"] is None
    assert flat_model(never_negative=False).evaluate(data)["factoring"]["mae"] is None


def test_a_model_that_loses_to_a_baseline_is_told_so(capsys):
    model = flat_model()
    print_scores(model.evaluate(vipfast.read(frame_of([[5, 10, 20]] * 9, model.locations))))
    assert "the scaled profile or holding the last reading" in capsys.readouterr().out


def test_no_window_is_scored_across_a_clock_change():
    times = pd.date_range("2024-03-18", periods=15 * 24, freq="h", tz="Europe/Berlin")
    data = vipfast.read(commuters(times, [500] * 3))
    scores = quick_fit(data, 1, history=4, horizon=3).evaluate(data, rows="all")
    assert scores["windows"] == len(times) - 2 * (4 + 3 - 1)
