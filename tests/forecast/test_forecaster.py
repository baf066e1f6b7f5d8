import numpy as np
import pandas as pd
import pytest
import torch
from helpers import TOLERANCE, error_of, forecaster, frame_of, quick_fit

import vipfast
from vipfast import VipfastError, VipfastWarning
from vipfast.backends.random_model import random_inputs, random_model


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_only_the_chosen_columns_affect_a_forecast(preset, survey, request):
    model = request.getfixturevalue(preset)
    frame = survey.to_frame()
    expected = model.predict(frame)
    for name in model.locations:
        changed = model.predict(frame.assign(**{name: frame[name] + 20}))
        assert changed.equals(expected) == (name not in model.sensors)


def test_predict_is_run_on_the_last_rows(compact, survey):
    frame = survey.to_frame().iloc[:300]
    forecast = compact.predict(frame)
    window = frame[compact.sensors].to_numpy()[None, -12:]
    np.testing.assert_array_equal(forecast, compact.run(window, frame.index[-1:].to_numpy())[0])
    assert list(forecast.index) == list(survey.times[300:312])
    assert list(forecast.columns) == survey.ids


def test_predict_takes_any_order_extra_columns_and_a_time_column(compact, survey):
    frame = survey.to_frame().iloc[-40:]
    messy = frame.iloc[::-1, ::-1].assign(note="text").reset_index(names="when")
    pd.testing.assert_frame_equal(compact.predict(messy), compact.predict(frame))


def test_a_skipped_row_is_a_missing_row(compact, survey):
    frame = survey.to_frame().iloc[-40:]
    blanked = frame.copy()
    blanked.iloc[-3] = np.nan
    with pytest.warns(VipfastWarning, match="no row"):
        assert compact.predict(frame.drop(frame.index[-3])).equals(compact.predict(blanked))


def test_predict_names_its_faults(compact, survey):
    frame = survey.to_frame()
    for bad, message in [
        (frame.drop(columns=compact.sensors[1]), compact.sensors[1]),
        (frame.iloc[::3], "15min.*5min"),
        (frame.reset_index(drop=True), "timestamps"),
        (frame.to_numpy(), "DataFrame"),
    ]:
        with pytest.raises(VipfastError, match=message):
            compact.predict(bad)


def test_run_names_its_faults(compact):
    values, last = random_inputs(compact._model.config, 2)
    for arguments, message in [
        ((values[:, 1:], last), r"expected \(batch, 12, 3\)"),
        ((values[0], last), "shape"),
        ((values, last[:1]), "last has the shape"),
        ((values, last.view(np.int64)), "datetime64"),
        ((values, np.array(["NaT", "2024"], "datetime64[ns]")), "NaT"),
        (("text", last), "numbers"),
    ]:
        with pytest.raises(VipfastError, match=message):
            compact.run(*arguments)


def test_run_takes_any_unit_order_and_precision(compact):
    values, last = random_inputs(compact._model.config, 4)
    expected = compact.run(values, last)
    strided = np.asfortranarray(values.astype(np.float64))
    np.testing.assert_array_equal(compact.run(strided, last.astype("datetime64[ns]")), expected)
    np.testing.assert_array_equal(compact.run(values, pd.DatetimeIndex(last)), expected)
    assert compact.run(values[:0], last[:0]).shape == (0, 12, 13)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_remembered_code_is_a_missing_reading(backend):
    runner = forecaster(random_model("compact", 20, missing_codes=(-0.1,)), backend)
    values, last = random_inputs(runner._model.config, 3, missing=0.3)
    coded = runner.run(np.nan_to_num(values, nan=-0.1), last)
    np.testing.assert_array_equal(coded, runner.run(values, last))
    assert not np.allclose(coded, runner.run(np.nan_to_num(values), last))


def test_the_same_instants_in_another_zone_give_the_same_forecast(survey):
    local = frame_of(survey.values).tz_localize("Asia/Kolkata")
    model = quick_fit(vipfast.read(local))
    pd.testing.assert_frame_equal(model.predict(local.tz_convert("UTC")), model.predict(local))


@pytest.mark.parametrize("keywords", [{"backend": "tpu"}, {"threads": 0}, {"device": "gpu"}])
def test_load_refuses_what_it_cannot_do(compact_file, keywords):
    with pytest.raises(VipfastError, match=str(*keywords.values())):
        vipfast.load(compact_file, **keywords)


def test_warm_up_runs_each_power_of_two_and_the_batch_itself(compact_file, monkeypatch):
    model, sizes = vipfast.load(compact_file, "native"), []
    run = model._backend.run
    monkeypatch.setattr(model._backend, "run", lambda v, t: (sizes.append(len(v)), run(v, t)))
    model.warm_up(6)
    assert sizes == [1, 2, 4, 6]
    for wrong in (0, 2.5, "8"):
        with pytest.raises(vipfast.VipfastError, match="batch must be a whole number"):
            model.warm_up(wrong)


@pytest.mark.parametrize("preset", ["compact", "paper"])
def test_torch_stays_exact_under_autocast_and_bf16_products(preset):
    model = random_model(preset, 400)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            error = error_of(forecaster(model, "torch"), model, *random_inputs(model.config, 1))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert error < TOLERANCE


def test_a_long_feed_is_read_by_the_surveys_own_columns(survey):
    wide = survey.to_frame().iloc[:, :4].rename_axis("measured")
    long = wide.melt(ignore_index=False, var_name="station", value_name="no2").reset_index()
    model = quick_fit(vipfast.read(long), 2)
    expected = model.predict(wide)
    late = long.assign(received=long["measured"] + pd.Timedelta("1h"))[["received", *long.columns]]
    pd.testing.assert_frame_equal(model.predict(late), expected)
    halves = long.assign(measured=long["measured"].dt.strftime("%Y-%m-%d"))
    halves.insert(1, "time", long["measured"].dt.strftime("%H:%M"))
    pd.testing.assert_frame_equal(model.predict(halves), expected)
    with pytest.raises(VipfastError, match=r"in the column 'no2', .* --value battery"):
        model.predict(long.rename(columns={"no2": "battery"}))
    with pytest.raises(VipfastError, match=r"no column for the sensors .*, but has '.*\.0'"):
        model.predict(long.assign(station=long["station"] + ".0"))
