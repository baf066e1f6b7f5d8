"""Input past a limit is refused before it is parsed. `make test-load` times that."""

import json
import tracemalloc

import pytest
from clients import ask
from hypothesis import given
from hypothesis import strategies as st
from oversized import OVERSIZED

from vipfast.serve import json_text
from vipfast.serve.limits import Refusal


@pytest.mark.parametrize("name", OVERSIZED)
def test_it_names_the_limit(city, name):
    route, kind, make, cause = OVERSIZED[name]
    reply = ask(city, route.format("city"), make(), content_type=kind)
    assert (reply.status in (400, 413), cause in reply.json()["error"]) == (True, True), reply.body


def test_nested_json_takes_little_memory():
    text = OVERSIZED["many lists"][2]()
    tracemalloc.start()
    with pytest.raises(Refusal):
        json_text.parse_json(text, 1 << 20, 1 << 23, Refusal(400, "too large"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(text)


def lists_in(content):
    inner = content.values() if isinstance(content, dict) else content
    return 1 + sum(map(lists_in, inner)) if isinstance(content, list | dict) else 0


texts = st.text('[]{},"\\\u225b a', max_size=8)
documents = st.recursive(texts, lambda x: st.lists(x) | st.dictionaries(texts, x), max_leaves=12)


@given(content=documents, piece=st.integers(1, 9), encoding=st.sampled_from(["utf-8", "utf-16"]))
def test_brackets_in_text_do_not_count(content, piece, encoding):
    text, refusal = json.dumps(content, ensure_ascii=False).encode(encoding), Refusal(400, "")
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(json_text, "_PIECE", piece)
        assert json_text.parse_json(text, lists_in(content), 1000, refusal) == content
        with pytest.raises(Refusal):
            json_text.parse_json(text, lists_in(content) - 1, 1000, refusal)
