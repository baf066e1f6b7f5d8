"""Write every table of figures in the README and the docs, from bench/results/.

A page marks a table's place with `<!-- table: NAME -->` and `<!-- end -->`.
"""

import json
import re
from pathlib import Path

from harness import accuracy_tables
from harness.gpu_check import pages as gpu_pages
from harness.record import GPU_RESULTS, RESULTS, SPEED_RESULTS, markdown
from harness.tables import headline, render, weakest_first
from vipfast.files import write_atomically

ROOT = Path(__file__).parents[1]
PLACE = re.compile(r"(<!-- table: ([\w ]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def pages() -> dict[Path, str]:
    """Each as it should be."""
    accuracy, printed = (
        json.loads((RESULTS / f"{name}.json").read_text()) for name in ("accuracy", "tables")
    )
    runs = {path.stem: json.loads(path.read_text()) for path in SPEED_RESULTS.glob("*.json")}
    names = weakest_first(runs)
    plots = {name: f"![Latency against locations](scalability/{name}.png)\n" for name in names}
    weakest_and_best = [runs[name] for name in dict.fromkeys([names[0], names[-1]])]
    gpu_runs = [json.loads(path.read_text()) for path in sorted(GPU_RESULTS.glob("*.json"))]
    gpu_runs = [run for run in gpu_runs if not run["emulated"]]
    tables = accuracy_tables.tables(accuracy) | {
        "gpu": gpu_pages.headline(gpu_runs),
        "speed": f"{headline(weakest_and_best)}\n"
        + plots[names[0]].replace("](", "](bench/results/"),
        "speed on every CPU": headline([runs[name] for name in names]),
    }
    for name, table in printed.items():
        source = f"From `{table['command']}`, on {table['machine']}."
        tables[name] = f"{markdown(table['header'], table['rows'])}\n{source}\n"

    def filled(page: Path) -> str:
        return PLACE.sub(
            lambda found: f"{found[1]}{tables[found[2]]}\n{found[3]}", page.read_text()
        )

    texts = {page: filled(page) for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
    if gpu_runs:
        texts[RESULTS / "gpu.md"] = "\n".join(map(gpu_pages.whole_report, gpu_runs))
    in_full = [f"{render(runs[name])}\n{plots[name]}" for name in names]
    return texts | {RESULTS / "scalability.md": "\n".join(in_full)}


if __name__ == "__main__":
    for page, text in pages().items():
        write_atomically(page, text.encode())
