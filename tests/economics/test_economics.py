import math
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchwot
from torchwot import costs, economics, solve
from torchwot.economics import market, skill_profile

matplotlib.use("Agg")

MARKET = market("A", 6, 8)
PLOTS = {
    "marginal": lambda x, solution, **ax: economics.plot_marginal(x, solution.marginal_a, **ax),
    "plan": lambda x, solution, **ax: economics.plot_plan(solution, **ax),
    "firm_sizes": economics.plot_firm_sizes,
    "sorting": economics.plot_sorting,
    "wages": lambda x, solution, **ax: economics.plot_wages(MARKET.y, solution, **ax),
    "isowages": lambda x, solution, **ax: economics.plot_isowages(
        MARKET.y, solution.potential_b, **ax
    ),
    "convergence": lambda x, solution, **ax: economics.plot_convergence(solution, **ax),
}


def equilibrium(x=MARKET.x, a=MARKET.a, tol=1e-7, **options):
    return solve(x, MARKET.y, a, MARKET.b, cost=costs.CES(), unnormalized=True, tol=tol, **options)


@pytest.fixture(scope="module")
def solution():
    # With a gradient, as in a training loop: a plot has to detach what it draws.
    return equilibrium(MARKET.x.clone().requires_grad_())


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def curves(ax):
    (contours,) = ax.collections
    drawn = zip(contours.levels, contours.allsegs, strict=True)
    return {level: np.concatenate(segments) for level, segments in drawn}


@pytest.mark.parametrize(
    ("scenario", "mass"),
    [("A", [0.05 + 4 / 9, 0.05, 0.05 + 4 / 9]), ("B", np.exp([-1 / 0.72, 0, -1 / 0.72]))],
)
def test_a_small_market_written_out(scenario, mass):
    x, y, a, b = market(scenario, 2, 3)
    angles = np.radians([15, 45, 75])
    assert_allclose(x, [[1, 0.75, 0.25], [1, 0.25, 0.75]])
    assert_allclose(y, np.column_stack([np.cos(angles), np.sin(angles)]))
    assert_allclose(a, [0.5, 0.5])
    assert_allclose(b, np.divide(mass, sum(mass)))


@pytest.mark.parametrize("n", [1, 7])
def test_a_market_is_square_by_default_with_the_dtype_and_device_asked_for(device, n):
    parts = market("B", n, dtype=torch.float32, device=device)
    assert [tuple(part.shape) for part in parts] == [(n, 3), (n, 2), (n,), (n,)]
    assert {(part.dtype, part.device.type) for part in parts} == {(torch.float32, device.type)}


def test_productivity_is_log_normal_and_nothing_else_changes():
    plain, spread = market("A", 20_000, 2), market("A", 20_000, 2, productivity_spread=0.3)
    assert spread.x[:, 0].log().mean().item() == pytest.approx(0, abs=0.01)
    assert spread.x[:, 0].log().std().item() == pytest.approx(0.3, abs=0.01)
    assert torch.equal(spread.x[:, 1:], plain.x[:, 1:])


def test_the_seed_alone_decides_productivity():
    state = torch.get_rng_state()
    first, again, other = (market(n=5, productivity_spread=1, seed=s).x for s in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("name", "value"),
    [("scenario", "C"), ("n", 0), ("n", 2.5), ("m", 0), ("productivity_spread", -1), ("seed", -1)],
)
def test_a_bad_market_names_its_argument(name, value):
    with pytest.raises((ValueError, TypeError), match=rf"^{name} .*{value}"):
        market(**{name: value})


def test_skill_profiles_ignore_scale_and_keep_the_batch_shape():
    profiles = skill_profile([[[2, 0], [3, 3]], [[0, 5], [1, 1]]])
    assert_allclose(profiles, np.array([[0, 1], [2, 1]]) * math.pi / 4, rtol=1e-6)


def test_a_skill_profile_needs_two_skills():
    with pytest.raises(ValueError, match=r"skills must have shape \(\.\.\., 2\), got \(6, 3\)"):
        skill_profile(MARKET.x)


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_the_axes_it_is_given_and_no_other(solution, name):
    figure, (given, current) = plt.subplots(1, 2)
    assert PLOTS[name](MARKET.x, solution, ax=given) is given
    assert given.has_data() and not current.has_data()
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize("name", PLOTS)
def test_without_axes_a_plot_opens_its_own_figure(solution, name):
    _, existing = plt.subplots()
    ax = PLOTS[name](MARKET.x, solution)
    assert ax.figure is not existing.figure
    assert ax.has_data() and not existing.has_data()


@pytest.mark.parametrize("name", [name for name in PLOTS if name != "convergence"])
def test_a_batch_is_refused_before_a_figure_is_opened(name):
    batch = equilibrium(MARKET.x.expand(2, -1, -1))
    with pytest.raises(ValueError, match=r"a plot shows one problem, but .* has shape \(2, "):
        PLOTS[name](MARKET.x, batch)
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", PLOTS)
def test_without_matplotlib_a_plot_says_how_to_install_it(monkeypatch, solution, name):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"'plot' extra.*pip install 'matplotlib'"):
        PLOTS[name](MARKET.x, solution)


def test_a_marginal_has_a_dot_for_each_point_with_an_area_by_weight():
    (dots,) = economics.plot_marginal(MARKET.y, 7 * MARKET.b).collections
    assert_allclose(dots.get_offsets(), MARKET.y)
    assert_allclose(dots.get_sizes() / dots.get_sizes().sum(), MARKET.b)


def test_firms_are_drawn_by_their_intensities_and_equal_by_default():
    (dots,) = economics.plot_marginal(MARKET.x).collections
    assert_allclose(dots.get_offsets(), MARKET.x[:, 1:])
    assert len(set(dots.get_sizes())) == 1


def test_a_plan_is_drawn_with_firms_as_rows_on_the_scale_asked_for(solution):
    ax = economics.plot_plan(solution, vmax=0.5)
    assert_allclose(ax.images[0].get_array(), solution.plan.detach())
    assert ax.images[0].get_clim() == (0, 0.5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("worker", "firm")


def test_a_plan_is_sorted_by_skill_mix_and_named():
    firms, workers = [3, 0, 5, 1, 4, 2], [7, 2, 0, 5, 1, 3, 6, 4]
    x, y = MARKET.x[firms], MARKET.y[workers] * torch.arange(1, 9)[:, None]
    solution = torchwot.solve(x, y, cost=torchwot.costs.CES())
    names = {"firms": [f"$^{i}$^" for i in firms], "workers": list(map(str, workers))}
    ax = economics.plot_plan(solution, x, y, skills=["math", "verbal"], **names)
    ax.figure.canvas.draw()
    assert_allclose(
        ax.images[0].get_array(), solution.plan[np.argsort(firms)][:, np.argsort(workers)]
    )
    assert [int(label.get_text()) for label in ax.get_xticklabels()] == list(ax.get_xticks())
    assert ax.get_xlabel() == "workers, by share of verbal"
    assert ax.images[0].colorbar is not None


@pytest.mark.parametrize("q", [1, 2, 3])
def test_many_workers_are_summed_into_a_band(q):
    y = torch.randn(900, q, dtype=torch.float64) * torch.tensor([1.0, 0.01, 0.01][:q])
    solution = torchwot.solve(3 * y[:10], y, tol=1e-8)
    masses = economics.plot_plan(solution, 3 * y[:10], y).images[0].get_array()
    assert_allclose(masses.sum(0), np.full(60, 1 / 60))
    assert (np.diff(masses @ np.arange(60)) > 0).all()


def test_wages_and_productivities_are_colours_with_a_bar():
    x = economics.market("A", 6, productivity_spread=0.3).x
    solution = equilibrium(x)
    wages = economics.plot_wages(MARKET.y, solution, skills=["math", "verbal"])
    sizes = economics.plot_firm_sizes(x, solution, skills=["math", "verbal"], firms=list("abcdef"))
    for ax, colours in ((wages, solution.potential_b), (sizes, x[:, 0])):
        assert_allclose(ax.collections[0].get_array(), colours.detach())
        assert ax.collections[0].colorbar is not None
    assert (wages.get_ylabel(), sizes.get_xlabel()) == ("verbal", "firm's intensity in verbal")
    assert [text.get_text() for text in sizes.texts] == list("abcdef")


@pytest.mark.parametrize("name", ["firm_sizes", "sorting"])
def test_firms_are_drawn_in_order_of_intensity_without_the_padded_ones(name):
    x, a = MARKET.x[[3, 0, 5, 1, 4, 2]], torch.tensor([1.0, 1, 1, 1, 0, 1])
    solution = equilibrium(x, a)
    (line,) = PLOTS[name](x, solution, color="red").lines
    values = solution.sizes if name == "firm_sizes" else skill_profile(solution.barycenters)
    order = [1, 3, 5, 0, 2]
    assert_allclose(line.get_xdata(), x[order, 2])
    assert_allclose(line.get_ydata(), values[order])
    assert line.get_color() == "red"


def test_isowages_of_a_linear_wage_are_its_lines_across_the_cone():
    prices = np.array([1.0, 2.0])
    ax = economics.plot_isowages(MARKET.y, MARKET.y.numpy() @ prices, levels=[0.5, 1])
    assert [float(label.get_text()) for label in ax.texts] == [0.5, 1]
    drawn = curves(ax)
    assert list(drawn) == [0.5, 1]
    edge = skill_profile(MARKET.y[0])
    for level, points in drawn.items():
        assert_allclose(points @ prices, level, atol=1e-6)
        assert edge <= skill_profile(points).min() < edge + 0.05


def test_isowages_that_are_not_conical_stay_in_the_hull():
    triangle = np.array([[1.0, 1.0], [3.0, 1.0], [1.0, 3.0]])
    ax = economics.plot_isowages(triangle, [0.0, 2.0, 0.0], conical=False, levels=[0.5])
    points = curves(ax)[0.5]
    assert_allclose(points[:, 0], 1.5, atol=1e-6)
    assert_allclose([points[:, 1].min(), points[:, 1].max()], [1, 2.5], atol=0.03)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_convergence_ends_at_the_last_step_and_the_proven_gap(batch):
    solution = equilibrium(MARKET.x.expand(*batch, -1, -1), method="mirror", tol=1e-5)
    ax = economics.plot_convergence(solution, label="mirror")
    steps, gaps = ax.lines[0].get_data()
    assert (ax.get_yscale(), ax.lines[0].get_label()) == ("log", "mirror")
    assert steps[-1] == solution.n_iter.max()
    assert gaps[-1] == pytest.approx((solution.gap / solution.value).max().item(), rel=1e-3)
    assert gaps[0] > gaps[-1]


def test_shapes_that_cannot_be_drawn_are_named(solution):
    with pytest.raises(ValueError, match="at least 2 coordinates"):
        economics.plot_marginal(MARKET.y[:, :1])
    with pytest.raises(ValueError, match="8 points, but 6 weights"):
        economics.plot_marginal(MARKET.y, MARKET.a)
    with pytest.raises(ValueError, match="x has 3 firms, but the solution has 6"):
        economics.plot_firm_sizes(MARKET.x[:3], solution)
    with pytest.raises(ValueError, match="y must have 2 skills"):
        economics.plot_isowages(MARKET.x, MARKET.a)
