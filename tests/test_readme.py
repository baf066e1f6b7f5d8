import re
from pathlib import Path

import pytest
from helpers import QUICK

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
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_setting_is_documented():
    manual = (ROOT / "docs" / "training.md").read_text()
    assert [name for name in vars(settings.Settings()) if f"`{name}`" not in manual] == []
