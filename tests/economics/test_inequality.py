import numpy as np
import pytest
import torch

from tests.helpers import assert_close, double
from torchwot.economics import inequality


def test_counts_give_the_measures_of_the_people_listed_one_by_one():
    rng = np.random.default_rng(0)
    wages, counts = rng.lognormal(size=(20, 9)), rng.integers(0, 6, (20, 9))
    found = inequality(wages, counts)
    for k in range(20):
        people = wages[k].repeat(counts[k])
        gini = np.abs(people[:, None] - people).mean() / 2 / people.mean()
        low, high = np.quantile(people, [0.1, 0.9], method="inverted_cdf")
        expected = people.mean(), gini, np.log(people).var(), high / low
        assert_close(torch.stack(found)[:, k], expected, atol=1e-12)


def test_closed_forms_and_a_wage_without_weight():
    assert_close(torch.stack(inequality([3, 3, np.nan], [1, 4, 0])), [3, 0, 0, 1], atol=1e-12)
    one_has_all = inequality([0, 0, 0, 8])
    assert (one_has_all.gini, one_has_all.log_variance) == (0.75, np.inf)
    assert inequality(torch.arange(1.0, 11)).p90_p10 == 9


def test_it_is_differentiable():
    inputs = double([1, 4, 2.5], requires_grad=True), double([2, 1, 3], requires_grad=True)
    assert torch.autograd.gradcheck(lambda *both: tuple(inequality(*both)), inputs)


@pytest.mark.parametrize(
    ("wages", "weights", "message"),
    [
        ([-1, 1], None, "in WOT wages have no level"),
        ([1, 2], [1], "one for each wage"),
        ([1, 2], [1, -1], "weights must be"),
        ([1, 2], [0, 0], "sum of the weights"),
        (3.0, None, "must have shape"),
    ],
)
def test_bad_input(wages, weights, message):
    with pytest.raises(ValueError, match=message):
        inequality(wages, weights)
