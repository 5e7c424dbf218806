from dataclasses import replace

import pytest

import torchwot
from experiments.survey import checks
from experiments.survey.__main__ import survey
from experiments.survey.problems import draw


@pytest.mark.parametrize("first", [0, 40, 10_000])
def test_a_slice_of_the_survey_finds_nothing(first):
    counts = survey(range(first, first + 40))
    assert not any(counts[name] for name in (*checks.FAULTS, "unconverged"))
    assert counts["confirmed"] >= 32
    assert counts["gradient checked"] >= 5


HARD_PROBLEMS = {
    "a cost that bends sharply between far clusters": 8592,
    "costly pairs and uneven weights": 1716,
    "costly pairs that every plan must use": 8487,
    "a martingale on points of next to no weight": 2220,
    "a matrix that was rounded to float32": 3555,
    "a Gram form that was rounded to float32": 9023,
    "a worker whom no firm hires": 4023,
    "a firm that mirror ascent leaves all but empty": 1553,
    "a padded row that is free to drift": 7992,
    "equal clouds, at whose kink the reference stops short": 9167,
    "a float32 plan that pays less than any feasible one": 9968,
    "a plan whose rounding to float32 moves it off a kink": 6398,
    "a streamed plan that is rounded to soft sums": 10_240,
    "forbidden pairs where no marginal binds": 10_234,
    "a streamed plan where no marginal binds": 11_488,
    "a float32 plan beside a float64 bound": 11_252,
    "a row of next to no weight that passes a sharp bend": 5367,
    "a sharp bend that cuts no step short": 3484,
    "a soft column that holds far more than its weight": 11_446,
    "a first bound that is infinite": 10_847,
    "a norm that is all but 0 between far clusters": 10_612,
}


@pytest.mark.parametrize("seed", HARD_PROBLEMS.values(), ids=HARD_PROBLEMS)
def test_hard_problems(seed):
    assert checks.findings(draw(seed), False).keys() <= {"confirmed"}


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
