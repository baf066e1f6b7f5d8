"""Write every table of figures in the README and the docs, from bench/results/.

A page marks a table's place with `<!-- table: NAME -->` and `<!-- end -->`.
"""

import json
import re
from pathlib import Path

from harness import accuracy_tables
from harness.record import RESULTS, markdown
from harness.tables import headline, render
from vipfast.files import write_atomically

ROOT = Path(__file__).parents[1]
PLACE = re.compile(r"(<!-- table: ([\w ]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def pages() -> dict[Path, str]:
    """Each as it should be."""
    accuracy, speed, printed = (
        json.loads((RESULTS / f"{name}.json").read_text())
        for name in ("accuracy", "scalability", "tables")
    )
    tables = accuracy_tables.tables(accuracy) | {"speed": headline(speed)}
    for name, table in printed.items():
        source = f"From `{table['command']}`, on {table['machine']}."
        tables[name] = f"{markdown(table['header'], table['rows'])}\n{source}\n"

    def filled(page: Path) -> str:
        return PLACE.sub(
            lambda found: f"{found[1]}{tables[found[2]]}\n{found[3]}", page.read_text()
        )

    texts = {page: filled(page) for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
    return texts | {RESULTS / "scalability.md": render(speed)}


if __name__ == "__main__":
    for page, text in pages().items():
        write_atomically(page, text.encode())
