import importlib
import inspect
import io
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import QUICK

import vipfast
import write_docs
from harness.servers import free_port
from vipfast.data.synthetic import road_network
from vipfast.training import settings

ROOT = Path(__file__).parents[1]


def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(settings.PRESETS, "compact", settings.resolve_settings("compact", QUICK))
    road_network(20, 3).to_frame().to_csv("survey.csv")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert examples
    exec("\n".join(examples), {})
    assert "road-" in capsys.readouterr().out


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_way_from_fit_to_curl_prints_a_forecast(tmp_path):
    pytest.importorskip("uvicorn")
    survey = road_network(20, 3).to_frame()
    survey.to_csv(tmp_path / "survey.csv")
    survey.tail(12).to_csv(tmp_path / "recent.csv")
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    (script,) = (block for block in blocks if "vipfast serve" in block)
    quickly = " ".join(f"--set {key}={value}" for key, value in QUICK.items())
    script = script.replace("8000", str(free_port())).replace("fit ", f"fit {quickly} ")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        ["bash", "-ec", f"trap 'kill $!; wait' EXIT\n{script}"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "no_proxy": "*"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    printed = pd.read_csv(io.StringIO(result.stdout[result.stdout.index("time,id,") :]))
    expected = vipfast.load(tmp_path / "model.vip").predict(survey, level=90)
    for part in ("forecast", "lower", "upper"):
        assert printed[part].tolist() == pytest.approx(expected[part].stack().tolist(), abs=1e-2)


PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@every_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_no_table_has_gone_stale():
    stale = [page.name for page, text in write_docs.pages().items() if page.read_text() != text]
    assert not stale, "run `make docs`"


@every_page
def test_no_table_of_figures_is_typed_in(page):
    """Such a table has columns aligned to the right."""
    assert "--:" not in write_docs.PLACE.sub("", page.read_text())


def documented_settings(page):
    rows = re.findall(
        r"\| Key \| `compact`.*?\n.*?\n((?:\|.*\n)+)", (ROOT / "docs" / page).read_text()
    )
    for row in "".join(rows).splitlines():
        keys, compact, paper = (cell.strip().split(", ") for cell in row.split("|")[1:4])
        yield from zip([key.strip("`") for key in keys], compact, paper, strict=True)


def test_every_setting_is_documented_once_with_its_defaults():
    common, others = map(list, map(documented_settings, ("training.md", "settings.md")))
    assert len(common) == 10
    assert sorted(key for key, *_ in common + others) == sorted(vars(settings.Settings()))
    for column, (preset, defaults) in enumerate(settings.PRESETS.items(), 1):
        documented = {row[0]: row[column] for row in common + others}
        assert settings.resolve_settings(preset, documented) == defaults


def test_the_table_of_equations_is_whole_and_names_real_functions():
    page = (ROOT / "docs" / "architecture.md").read_text()
    table = re.search(r"\| Paper \|.*?\n\n", page, re.DOTALL)[0]
    spans = re.findall(r"(?:Eq\.|,) (\d+)(?: to (\d+))?", table)
    numbers = [n for first, last in spans for n in range(int(first), int(last or first) + 1)]
    assert sorted(numbers) == list(range(1, 21))
    defined = {}
    for module in pkgutil.walk_packages(vipfast.__path__, "vipfast."):
        if module.name.startswith(
            tuple(f"vipfast.{x}." for x in ("model", "training", "baked", "data"))
        ):
            defined |= vars(importlib.import_module(module.name))
    for name in re.findall(r"`([\w.]+)`", table):
        owner, _, method = name.partition(".")
        assert inspect.getdoc(getattr(defined[owner], method) if method else defined[owner]), name
