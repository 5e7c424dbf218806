from dataclasses import replace

import pytest

import torchwot
from experiments.survey import checks
from experiments.survey.__main__ import survey
from experiments.survey.problems import draw


@pytest.mark.parametrize("first", [0, 40])
def test_a_slice_of_the_survey_finds_nothing(first):
    counts = survey(range(first, first + 40))
    assert not any(counts[name] for name in (*checks.FAULTS, "unconverged"))
    assert counts["confirmed"] >= 32
    assert counts["gradient checked"] >= 5


@pytest.mark.parametrize(
    ("field", "shift", "fault"),
    [
        ("bound", 0.01, "false certificate"),
        ("value", -0.01, "false certificate"),
        ("value", 0.01, "converged far off"),
    ],
)
def test_the_survey_would_notice_a_wrong_number(field, shift, fault):
    plain = {"cost": "Quadratic", "points": "gaussian", "method": "auto"}
    case = next(c for c in map(draw, range(1000)) if plain.items() <= c.labels.items())
    solution = torchwot.solve(case.x, case.y, case.a, case.b, **case.options)
    wrong = replace(solution, **{field: getattr(solution, field) + shift * solution.value})
    assert fault not in dict(checks.value_findings(case, solution))
    assert fault in dict(checks.value_findings(case, wrong))
