"""Each form of the Newton system, against the equations that its interface states."""

import pytest
import torch

from tests.helpers import assert_close, random_problem
from torchwot._linalg import Curvature, Marginals, low_rank
from torchwot._linalg.blocks import BlockSystem
from torchwot._linalg.dense import DenseSystem
from torchwot._linalg.iterative import ElasticIterativeSystem, HessianProducts, IterativeSystem
from torchwot._linalg.sparse import SparseSystem
from torchwot._pairs import Sparse
from torchwot._pairs.layout import ClusteredLayout
from torchwot._problem.marginals import Exact, Free
from torchwot._runtime.batch import dot


def moments(density, b, features):
    return density @ (b.unsqueeze(2) * features)


def gradient_step(density, b, curvature):
    dz = moments(density, b, curvature.features).unsqueeze(3)
    return (curvature.root @ curvature.root.mT @ dz).squeeze(3)


def iterative(marginals, scaling, curvature):
    products = HessianProducts(
        lambda density: gradient_step(density, marginals.columns.weights, curvature),
        lambda gradient: gradient @ curvature.features.mT,
    )
    return IterativeSystem(marginals, scaling, products, DenseSystem(marginals, scaling, None))


def sparse(marginals, scaling, curvature):
    """With every pair listed, and each target a cluster of its own."""
    (size, n, m), a, b = scaling.shape, marginals.rows.weights, marginals.columns.weights
    pairs, density = torch.arange(n * m).expand(size, -1), torch.ones_like(scaling)
    plan = Sparse(pairs // m, pairs % m, density.flatten(1), a, b)
    layout = ClusteredLayout(plan, torch.arange(m).expand(size, -1), b)
    z, ridge = moments(density, b, curvature.features), a.new_zeros(size)
    return SparseSystem(
        marginals, layout, 1 / scaling.flatten(1), curvature, plan.density, z, ridge
    )


SIDES = [(Exact(), Exact()), (Free(), Exact()), (Exact(), Free()), (Free(), Free())]
FORMS = [(form, *sides) for form in (DenseSystem, iterative) for sides in SIDES]
FORMS += [(sparse, *sides) for sides in SIDES[:2]]


@pytest.mark.parametrize(("n", "m"), [(9, 6), (3, 14)])
@pytest.mark.parametrize(("form", "rows", "columns"), FORMS)
def test_a_step_solves_the_system(form, rows, columns, n, m):
    _, features, a, b = random_problem(0, n, m, batch=(2,))
    scaling, stationarity = torch.rand(2, n, m).double() + 0.1, torch.randn(2, n, m).double()
    curvature = Curvature(features, torch.randn(2, n, 2, 2).double())
    row, column = torch.randn_like(a), torch.randn_like(b)
    column += (dot(a, row) - dot(b, column)).unsqueeze(1)  # both sides move the same mass
    marginals = Marginals(rows.newton_block(a, None), columns.newton_block(b, None))

    given = stationarity.flatten(1) if form is sparse else stationarity
    step = form(marginals, scaling, curvature).solve(given, rows.binding(row), column)

    density, tol = step.density.view(2, n, m), 1e-4 if form is iterative else 1e-9
    potentials = step.row.unsqueeze(2) + step.column.unsqueeze(1)
    assert_close(density, scaling * (stationarity + potentials - step.gradient @ features.mT), tol)
    assert_close(step.gradient, gradient_step(density, b, curvature), tol)
    row_sums, column_sums = dot(density, b.unsqueeze(1)), dot(density.mT, a.unsqueeze(1))
    assert_close(row_sums - row if rows.is_exact else step.row, 0, 1e-9)
    assert_close(column_sums - column if columns.is_exact else step.column, 0, 1e-9)


@pytest.mark.parametrize("width", [1, 4, 8])
@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.parametrize("rows", [Exact(), Free()])
def test_blocks_and_a_low_rank_precondition_the_same_system(monkeypatch, rows, is_soft, width):
    monkeypatch.setattr(low_rank, "RANK", width)
    _, features, a, b = random_problem(1, 6, 8, q=3, batch=(2,))
    scaling, stationarity = 10 * torch.rand(2, 6, 8).double(), torch.randn(2, 6, 8).double()
    curvature = Curvature(features, torch.eye(3).double().expand(2, 6, 3, 3))
    row, column = torch.randn_like(a), torch.randn_like(b)
    column += (dot(a, row) - dot(b, column)).unsqueeze(1)
    columns = Exact().newton_block(b, None)._replace(elasticity=b * 3 if is_soft else None)
    marginals = Marginals(rows.newton_block(a, None), columns)
    products = HessianProducts(
        lambda density: moments(density, b, features),
        lambda gradient: gradient @ features.mT,
    )
    hessian, kind = features @ features.mT, ElasticIterativeSystem if is_soft else IterativeSystem
    given = stationarity, rows.binding(row), column
    expected = DenseSystem(marginals, scaling, curvature).solve(*given).density
    blocks = BlockSystem(marginals, scaling, scaling, hessian, width)
    for preconditioner in (blocks, low_rank.low_rank_system(marginals, scaling, hessian)):
        system = kind(marginals, scaling, products, preconditioner)
        assert_close(system.solve(*given).density, expected, 1e-4)
        if width == 8:  # it is then the whole system
            assert_close(preconditioner.solve(*given).density, expected, 1e-9)
