import os
from pathlib import Path

import pytest
from helpers import QUICK, SMALL_PAPER, quick_fit
from hypothesis import settings

from vipfast.data.synthetic import road_network

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("VIPFAST_DATA"):
        pytest.skip("set VIPFAST_DATA to the folder of real data sets")
    return Path(os.environ["VIPFAST_DATA"])


@pytest.fixture(scope="session")
def survey():
    return road_network(13, 4)


@pytest.fixture(scope="session")
def compact(survey):
    return quick_fit(survey, sensors=3, settings=QUICK)


@pytest.fixture(scope="session")
def paper(survey):
    return quick_fit(survey, sensors=3, preset="paper", settings=SMALL_PAPER)


@pytest.fixture(scope="session")
def compact_file(compact, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "compact.vip"
    compact.save(path)
    return path
