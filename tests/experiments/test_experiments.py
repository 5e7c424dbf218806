import math

import pytest
import torch
from matplotlib.image import imread
from scipy import stats

import torchwot
from experiments import (
    colours,
    digits,
    estimation,
    exact_gradients,
    figures,
    race,
    real_workers,
    standard_errors,
)
from torchwot import costs


def assert_is_a_picture(path):
    inked = (imread(path)[..., :3] < 0.9).any(-1)
    assert 0.02 < inked.mean() < 0.98


def test_one_command_draws_every_figure_into_a_new_folder(tmp_path, capsys):
    out = tmp_path / "new" / "folder"
    figures.main(["--out", str(out)])
    names = [*(f"figure{k}.png" for k in range(1, 6)), "overview.png"]
    assert sorted(path.name for path in out.iterdir()) == names
    for name in names:
        assert_is_a_picture(out / name)
    assert "1.7528135" in capsys.readouterr().out


def test_equilibrium_wages_track_real_ones_about_as_well_as_adding_the_skills(tmp_path):
    statistics = real_workers.main(["--out", str(tmp_path)])
    model, plain = statistics["equilibrium"], statistics["sum of the two skills"]
    assert 0.3 < model["correlation"] < 0.4
    assert model["correlation"] == pytest.approx(plain["correlation"], abs=0.02)
    assert model["spread"] < statistics["observed"]["spread"] / 2
    assert_is_a_picture(tmp_path / "real_workers.png")


def test_the_plain_cost_collapses_and_the_weak_quadratic_one_learns_digits(tmp_path):
    results = digits.main(["--quick", "--out", str(tmp_path)])
    collapsed, learned = results["Quadratic()"], results["WeakQuadratic(0.5)"]
    assert collapsed["loss"] < 0.15 and collapsed["spread"] < 0.15
    assert learned["spread"] > 0.4
    assert learned["distance"] < 0.75 * collapsed["distance"]
    assert learned["distance"] < results["before training"]["distance"] / 3
    assert_is_a_picture(tmp_path / "digits.png")


def test_every_loss_in_the_race_improves_on_the_untrained_generator(tmp_path):
    results = race.main(["--quick", "--out", str(tmp_path)])
    _, held_out = race.split_digits()
    untrained = race.measure(torch.full_like(held_out, 0.5), held_out)
    assert len(results["digits"]) == len(results["patches"]) == 5
    for (run,) in results["digits"].values():
        assert run["energy"] < untrained["energy"]
    assert_is_a_picture(tmp_path / "race.png")


def test_estimation_recovers_both_parameters_and_the_noise(tmp_path):
    fit = estimation.main(["--quick", "--out", str(tmp_path)])
    for name, truth in estimation.TRUTH.items():
        assert fit.parameters[name] == pytest.approx(truth, rel=0.01)
        assert abs(fit.parameters[name] - truth) < 3 * fit.standard_errors[name] < 0.2
    residual = math.hypot(*fit.residual_sd.values()) / math.sqrt(2)  # of wages and sizes together
    assert residual == pytest.approx(estimation.NOISE, rel=0.15)
    assert_is_a_picture(tmp_path / "estimation.png")


def test_the_gradient_through_both_layers_agrees_with_finite_differences():
    markets, _ = estimation.simulate(2, 8)
    jobs = torch.tensor([[0.9, 0.4], [0.7, 0.7], [0.4, 0.9]], dtype=torch.float64)

    def spread(zeta, sigma):
        layer = torchwot.WOTLayer(costs.CES(zeta, sigma), unnormalized=True, reg=0.02, tol=1e-9)
        solution = layer(*markets)
        wages = torchwot.WageLayer(True, "hull")(jobs, markets.y, solution.potential_b)
        return torch.cat([wages, solution.sizes], -1).log().square().mean()

    point = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.6, 0.2)]
    assert torch.autograd.gradcheck(spread, point, eps=1e-3, atol=0, rtol=1e-3)


def test_the_intervals_cover_about_as_often_as_they_claim(tmp_path):
    table = standard_errors.main(["--quick", "--out", str(tmp_path)])
    assert (table["coverage"] >= 0.85).all()  # of 60 samples, which is 3.5 standard errors short
    low, high = stats.chi2.interval(0.999, 120)
    assert low < 60 * table["mean score²"].sum() < high
    assert_is_a_picture(tmp_path / "standard_errors.png")


def test_a_photograph_takes_on_new_colours_and_stays_smooth(tmp_path):
    results = colours.main(["--quick", "--out", str(tmp_path)])
    assert results[0.0]["distance"] < results[1.0]["distance"] < 0.4
    for gamma in (1.0, 0.3):
        assert results[gamma]["stretch"] <= 1.001 / gamma
    assert_is_a_picture(tmp_path / "colours.jpg")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("cost", "unnormalized"), exact_gradients.FORMS)
def test_the_layers_gradient_is_exact_at_default_settings(cost, unnormalized, seed):
    assert exact_gradients.relative_error(cost, unnormalized, seed, largest=12) <= 1e-6
