import pytest
from city_in_service import SENSORS, SETTINGS, SURVEY, known, updated
from helpers import quick_fit, seasons

import vipfast


@pytest.fixture(scope="module")
def city():
    return seasons(14, [900, 500, 700, 400, 800, 200, 600])


@pytest.fixture(scope="module")
def model(city):
    data = vipfast.read(city[:SURVEY], missing=-1)
    return quick_fit(data, SENSORS, SETTINGS, split=(0.8, 0.2, 0), history=10, horizon=6)


@pytest.fixture(scope="module")
def learned(model, city):
    return updated(model, known(city).iloc[:, ::-1])
