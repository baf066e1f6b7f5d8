import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from helpers import QUICK

import vipfast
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


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_setting_is_documented():
    manual = (ROOT / "docs" / "training.md").read_text()
    assert [name for name in vars(settings.Settings()) if f"`{name}`" not in manual] == []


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
