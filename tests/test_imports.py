"""What a server loads. `make test-wheel` tries the same in a real lean install."""

import os
import shutil
import site
import subprocess
import sys
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from helpers import run_python

from vipfast import VipfastError, _native
from vipfast.backends import known_answer
from vipfast.backends.random_model import random_inputs
from vipfast.baked.modelfile import load_model, save_model
from vipfast.baked.reference import exact_forecast
from vipfast.cli import doctor, main
from vipfast.host.installation import needing_full_install

LIST_PACKAGES = """
import sys
from importlib.metadata import packages_distributions
before = set(sys.modules)
{}
owners, loaded = packages_distributions(), set(sys.modules) - before
print(*sorted({{owner for name in loaded for owner in owners.get(name, [])}} - {{"vipfast"}}))
"""


@pytest.mark.parametrize(
    "code",
    [
        """
import datetime, numpy as np, vipfast
model = vipfast.load(sys.argv[1], "native")
for last in (np.zeros(1, "datetime64[s]"), [np.datetime64("2024")], [datetime.datetime.now()]):
    model.run(np.zeros((1, 12, 3)), last)
""",
        """
import importlib, pkgutil, vipfast.baked, vipfast.cli
for module in pkgutil.iter_modules(vipfast.baked.__path__):
    if module.name != "reference":
        importlib.import_module(f"vipfast.baked.{module.name}")
""",
    ],
    ids=["load and run", "the baked model and the commands' flags"],
)
def test_only_numpy_and_safetensors_are_imported(code, compact_file):
    assert run_python(LIST_PACKAGES.format(code), compact_file).stdout == "numpy safetensors\n"


def test_a_checkout_does_not_hide_the_installed_package(tmp_path):
    """As after a plain `pip install .`. Without `site`, the editable install's hook stays off."""
    checkout, installed = Path(__file__).parents[1], tmp_path / "vipfast"
    shutil.copytree(checkout / "vipfast", installed)
    shutil.copytree(checkout / "export", installed / "export")
    shutil.copy(_native.__file__, installed)
    shutil.copytree(metadata.distribution("vipfast")._path, tmp_path / "vipfast-0.dist-info")
    paths = os.pathsep.join([str(tmp_path), *site.getsitepackages()])
    command = [sys.executable, "-S", "-m", "vipfast", "doctor"]
    environment = os.environ | {"PYTHONPATH": paths}
    result = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True)
    assert "native (baseline)         works" in result.stdout, result.stderr


def test_a_list_of_times_is_read_as_an_array_is(compact):
    values, last = random_inputs(compact._model.config, 2)
    for listed in (list(last), last.tolist(), (last[0], last[1].item()), last.astype(str).tolist()):
        np.testing.assert_array_equal(compact.run(values, listed), compact.run(values, last))
    with pytest.raises(VipfastError, match="NaT"):
        compact.run(values, [last[0], np.datetime64("NaT")])
    with pytest.raises(VipfastError, match="in UTC"):
        compact.run(values[:1], [datetime(2024, 1, 1, tzinfo=UTC)])


def test_only_an_absent_dependency_gets_the_advice_to_install():
    with (
        pytest.raises(VipfastError, match=r"pip install 'pandas>=[\d.]+'$"),
        needing_full_install(),
    ):
        raise ModuleNotFoundError(name="pandas.core")
    with pytest.raises(ModuleNotFoundError), needing_full_install():
        raise ModuleNotFoundError(name="a_typing_error")


def test_the_known_answer_is_the_references():
    model = load_model(known_answer.KNOWN_ANSWER)
    expected = exact_forecast(model, model.arrays["known_values"], model.arrays["known_last"])
    np.testing.assert_allclose(model.arrays["known_forecast"], expected, rtol=1e-9)


def test_without_torch_doctor_still_catches_a_wrong_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_reference_runs", lambda: False)
    assert main(["doctor"]) == 0
    model = load_model(known_answer.KNOWN_ANSWER)
    model.arrays["known_forecast"][-1, -1, -1] += 0.001 * model.deviation
    save_model(model, tmp_path / "wrong.vip")
    monkeypatch.setattr(known_answer, "KNOWN_ANSWER", tmp_path / "wrong.vip")
    assert main(["doctor"]) == 1
    assert "native (baseline)         WRONG" in capsys.readouterr().out
