"""What a long solve shows, and how it is stopped."""

import sys

import pytest

from tests.helpers import random_problem
from torchwot import WOTLoss, solve
from torchwot._api import report


@pytest.mark.parametrize("run", [solve, lambda *p, **options: WOTLoss(**options)(*p)])
@pytest.mark.parametrize(
    ("is_terminal", "is_long", "options", "is_shown"),
    [
        (True, True, {}, True),
        (True, False, {}, False),
        (False, True, {}, False),
        (True, True, {"progress": False}, False),
        (False, False, {"progress": True}, True),
    ],
)
def test_a_long_solve_shows_its_gap_on_a_terminal(
    monkeypatch, capsys, run, is_terminal, is_long, options, is_shown
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(report, "_SECONDS_BEFORE_A_BAR", 0 if is_long else 1e9)
    run(*random_problem(0), **options)
    assert ("relative gap=" in capsys.readouterr().err) == is_shown
