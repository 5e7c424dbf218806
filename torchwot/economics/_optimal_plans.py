"""How far the plan and the sizes of a solution without ``reg`` can move, and stay optimal.

A plan is optimal if each firm hires only workers who are worth their wage to it, and its aggregate
skill keeps its marginal products. Those are linear conditions, so linear programs explore the set.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from torch import Tensor

from torchwot._api.solution import Solution
from torchwot._problem import read_clouds
from torchwot.costs import CES, Cost
from torchwot.costs._base import Request

_TIE = 1e-9, 1e-6  # its least and most, of the prices' scale; wider makes the programs larger
_IN_USE = 1e-4  # of a worker; a smaller share may be what an interior point leaves everywhere
_LEAST_MOVE = 1e-5  # of a worker, or of the mean size; less may be the solver's error
_INDEPENDENT = 1e-7  # skills that are nearer to proportional, for their range, are taken to be so
_MOST_VISITS = 10_000_000  # to pairs, in search of those that cannot move; more leaves fewer
_MOST_PAIRS = 20_000  # in one program, which then takes about a second
_MOST_PAIRS_IN_ALL = 400_000  # over the programs of all the firms' ranges


class Freedom(NamedTuple):
    """None is for a question that would cost too much to settle."""

    in_matches: bool | None
    in_sizes: bool | None
    # If sizes are not unique, the least and the greatest of each; NaN where they were not sought.
    size_range: np.ndarray | None = None


def freedom(
    x: Tensor, y: Tensor, a: Tensor, cost: Cost, solution: Solution, wotuk: bool
) -> Freedom:
    """For one accurate solution, under `CES` or `Quadratic`. ``a`` is in the plan's own units."""
    ties = _Ties.of(x, y, cost, solution, wotuk).movable()
    if not len(ties.firm):
        return Freedom(False, False)
    try:
        found = _explored(ties, a.cpu().numpy(), solution.sizes.cpu().numpy())
    except ArithmeticError:
        found = Freedom(None, None)
    return found if wotuk else Freedom(found.in_matches, False)


def _explored(all_ties: "_Ties", counts: np.ndarray, sizes: np.ndarray) -> Freedom:
    is_whole, ties = len(all_ties.firm) <= _MOST_PAIRS, all_ties.sample(_MOST_PAIRS)
    moves, pairs, rng = _Moves(ties), len(ties.firm), np.random.default_rng(0)
    otherwise = False if is_whole else None
    # Almost any objective is level on a set only if the set is a point.
    if np.ptp(moves.extremes(rng.normal(size=pairs)), axis=0).max() <= _LEAST_MOVE:
        return Freedom(otherwise, otherwise)

    least = _LEAST_MOVE * (counts @ sizes) / counts.sum()
    places = ties.firm, np.arange(pairs)
    growth = sparse.csr_array((ties.people / counts[ties.firm], places), (len(sizes), pairs))
    changes = growth @ moves.extremes(rng.normal(size=len(sizes)) @ growth).T
    if np.ptp(changes, axis=1).max() <= least:
        return Freedom(True, otherwise)

    firms, ends = np.unique(all_ties.firm), np.column_stack([sizes, sizes])
    if not is_whole or 2 * len(firms) * pairs > _MOST_PAIRS_IN_ALL:
        ends[firms] = np.nan
        return Freedom(True, True, ends)
    for firm in firms:
        objective = growth[[firm]].toarray()[0]
        change = moves.extremes(objective) @ objective
        if np.ptp(change) > least:
            ends[firm] = (sizes[firm] + change).clip(min=0)
    return Freedom(True, True, ends)


@dataclass(frozen=True)
class _Ties:
    """The pairs that may be in an optimal plan."""

    firm: np.ndarray  # in ascending order
    worker: np.ndarray
    share: np.ndarray  # of that worker, at that firm
    people: np.ndarray  # of that kind, at all firms
    amounts: np.ndarray  # that one such person adds to the totals which the firm must keep

    @staticmethod
    def of(x: Tensor, y: Tensor, cost: Cost, solution: Solution, wotuk: bool) -> "_Ties":
        people = sum(block.sum(0) for _, block in solution._row_blocks())
        assert isinstance(people, Tensor)
        parts = zip(*_worth_their_wage(x, y, cost, solution, wotuk, people), strict=True)
        firm, worker, share = (torch.cat(part).numpy() for part in parts)
        held, features = _held_skills(x, y, cost, solution, wotuk)
        blocks = np.split(worker, np.searchsorted(firm, np.arange(1, len(x))))
        amounts = [features[own] @ matrix.T for own, matrix in zip(blocks, held, strict=True)]
        return _Ties(firm, worker, share, people.numpy()[worker], np.concatenate(amounts))

    def movable(self) -> "_Ties":
        """Without workers who have one firm, and firms whose totals fix each of their shares."""
        ties, before, visits = self, -1, 0
        while 0 < len(ties.firm) != before and visits < _MOST_VISITS:
            before = len(ties.firm)
            visits += before
            ties = ties._only(np.bincount(ties.worker)[ties.worker] > 1)
            _, starts, counts = np.unique(ties.firm, return_index=True, return_counts=True)
            is_kept = np.ones(len(ties.firm), dtype=bool)
            for count in range(1, self.amounts.shape[1] + 1):
                pairs = starts[counts == count, None] + np.arange(count)
                ranks = np.linalg.matrix_rank(ties.amounts[pairs], tol=_INDEPENDENT)
                is_kept[pairs[ranks == count]] = False
            ties = ties._only(is_kept)
        return ties

    def sample(self, most: int) -> "_Ties":
        """Some workers' pairs. A move among them is a move of the whole plan."""
        counts = np.bincount(self.worker)
        order = np.random.default_rng(0).permutation(len(counts))
        count = max(2, int((counts[order].cumsum() <= most).sum()))
        return self._only(np.isin(self.worker, order[:count]))

    def _only(self, is_kept: np.ndarray) -> "_Ties":
        return _Ties(*(values[is_kept] for values in vars(self).values()))


def _worth_their_wage(
    x: Tensor, y: Tensor, cost: Cost, solution: Solution, wotuk: bool, people: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    prices, wages = _prices(x, y, cost, solution).cpu(), solution.potential_b.cpu()
    x, y, sign = x.cpu(), y.cpu(), 1 if cost.maximize else -1
    # A squared distance can leave every price at 0.
    scale = wages.abs().max() + (0 if cost.maximize else y.var(0, correction=0).sum())
    is_present = solution.marginal_a.cpu() > 0
    for rows, block in solution._row_blocks():
        loss = (sign * (wages - prices[rows] @ y.T)).masked_fill(people == 0, torch.inf)
        if not wotuk:
            loss = loss - loss.amin(1, keepdim=True)
        shares = (block / people).nan_to_num(0)
        # The loss on a firm's main workers should be 0, and so shows the error of its prices.
        is_main = shares >= 0.1 * shares.amax(1, keepdim=True)
        error = loss.abs().where(is_main, 0).amax(1, keepdim=True)
        tie = (30 * error).clamp(_TIE[0] * scale, _TIE[1] * scale)
        is_tied = (loss.abs() <= tie) & is_present[rows, None]
        firm, worker = (is_tied | (shares > _IN_USE)).nonzero(as_tuple=True)
        yield firm + rows.start, worker, shares[firm, worker]


def _prices(x: Tensor, y: Tensor, cost: Cost, solution: Solution) -> Tensor:
    """What one more unit of each skill adds to each firm's output, or to its cost."""
    if not isinstance(cost, CES):
        return 2 * (solution.barycenters - x)
    output = cost._terms(read_clouds(x, y, None, None, {}), Request(torch.float64, True, True))
    assert output.function is not None
    return output.function.value_and_gradient(solution.barycenters)[1]


def _held_skills(
    x: Tensor, y: Tensor, cost: Cost, solution: Solution, wotuk: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix for each firm, and features of the workers: their products must not change."""
    q, units = y.shape[1], y.abs().amax(0).clamp(min=1e-300)
    held = torch.eye(q).to(x).expand(len(x), q, q)
    if isinstance(cost, CES):
        prices, z = _prices(x, y, cost, solution) * units, solution.barycenters / units
        is_used = (x[:, 1:] > 0) & (x[:, :1] > 0)
        bill = (prices / prices.sum(1, keepdim=True)).nan_to_num(0).unsqueeze(1)
        if cost.sigma == 1:  # any mix with the same bill will do
            held = bill * (cost.zeta < 1)
        elif cost.zeta == 1:  # any multiple of the same mix will do
            mix = (z.unsqueeze(2) / (bill @ z.unsqueeze(2))).nan_to_num(0, 0)
            held = (held - mix * bill) * is_used.unsqueeze(2)
        else:
            held = held * is_used.unsqueeze(2)
    held = torch.nn.functional.pad(held, (0, 1, 0, 1))
    held[:, -1, -1] = not wotuk  # the size
    return held.cpu().numpy(), np.column_stack([(y / units).cpu().numpy(), np.ones(len(y))])


class _Moves:
    """The changes in the shares of tied pairs that keep a plan optimal."""

    def __init__(self, ties: _Ties) -> None:
        pairs, count = np.arange(len(ties.firm)), ties.amounts.shape[1]
        amounts = ties.amounts * (ties.people / ties.people.mean())[:, None]
        rows = ties.firm[:, None] * count + np.arange(count)
        skills = sparse.csr_array((amounts.ravel(), (rows.ravel(), pairs.repeat(count))))
        supply = sparse.csr_array((np.ones(len(pairs)), (ties.worker, pairs)))
        rules = sparse.vstack([skills, supply], format="csr")
        self._rules = rules[abs(rules).sum(1) > 0]
        self._bounds = np.column_stack([-ties.share, np.ones(len(pairs))])

    def extremes(self, objective: np.ndarray) -> np.ndarray:
        """The two moves that make it least and greatest."""
        unit, zeros = objective / np.abs(objective).max(), np.zeros(self._rules.shape[0])
        # Presolve takes shares near 0 for 0, and can then find that no move is feasible.
        rules = {"A_eq": self._rules, "b_eq": zeros, "options": {"presolve": False}}
        found = [linprog(sign * unit, bounds=self._bounds, **rules) for sign in (1, -1)]
        if not all(program.success for program in found):
            raise ArithmeticError(found[0].message)
        return np.stack([program.x for program in found])
