import pytest
from helpers import quick_fit
from towns import SENSORS, said_by, town

import vipfast


@pytest.fixture(scope="session")
def model():
    fitted, said = said_by(quick_fit, vipfast.read(town()), SENSORS, split=(0.8, 0.2, 0))
    assert said == ""
    return fitted


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("town") / "town.vip")
    return path
