"""`surface.txt` lists what has been released. Lines may be added to it, and never removed."""

from pathlib import Path

import pytest
from surface import call_facts, surface

RELEASED = set(Path(__file__).with_name("surface.txt").read_text().splitlines())


def test_the_released_surface_is_all_there_and_all_of_it_is_pinned(survey, tmp_path):
    today = surface(survey, tmp_path)
    gone, new = ("\n".join(sorted(facts)) for facts in (RELEASED - today, today - RELEASED))
    assert not gone, f"these would break a user's program:\n{gone}"
    assert not new, f"if these are meant to be public, add them to surface.txt:\n{new}"


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda path, threads=1, backend=None: 0, False),
        (lambda path: 0, True),
        (lambda file, threads=1: 0, True),
        (lambda path, threads=2: 0, True),
        (lambda path, *, threads=1: 0, True),
        (lambda path, backend=None, threads=1: 0, True),
        (lambda path, threads=1, *, backend: 0, True),
    ],
)
def test_only_a_new_optional_argument_leaves_a_signature_whole(changed, breaks):
    released = set(call_facts("load", lambda path, threads=1: 0))
    assert bool(released - set(call_facts("load", changed))) == breaks
