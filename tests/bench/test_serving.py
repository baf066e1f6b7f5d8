import json

import pytest

pytest.importorskip("uvicorn")
import serving


def test_it_gives_a_row_for_each_way(tmp_path, capsys):
    options = ["--sizes", "30", "--clients", "1,2", "--rounds", "1", "--seconds", "0.02"]
    serving.main(
        [*options, "--triton-server", str(tmp_path / "none"), "--json", str(tmp_path / "j")]
    )
    rows = json.loads((tmp_path / "j").read_text())["rows"]
    assert [row["way"] for row in rows if row["clients"] == 2] == [
        serving.IN_PROCESS,
        serving.OURS,
        serving.WIDE,
        serving.LONG,
        serving.BATCHED,
    ]
    assert "make triton-server" in capsys.readouterr().err


def test_a_wrong_answer_stops_it(compact):
    inputs = serving.random_inputs(compact._model.config, 1)
    with pytest.raises(RuntimeError, match="is wrong by"):
        serving.one_round(
            lambda one: lambda: compact.run(*one) + 1, [inputs], compact, 0, serving.Tally()
        )
