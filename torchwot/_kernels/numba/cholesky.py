"""The loops of a supernodal Cholesky factorisation (Ng and Peyton, 1993).

A supernode is a run of columns of L that share their rows. They are stored as one dense panel, so
that BLAS does the arithmetic. A pattern is that of a lower triangle, row by row.
"""

from typing import NamedTuple

import numpy as np

from torchwot._kernels.numba.blas import factor_panel, times_first_rows
from torchwot._kernels.numba.jit import compiled
from torchwot._runtime.shapes import Array

_SHARE_OF_ZEROS = 0.15  # that a panel may store; more makes fewer and wider panels
_FREE_ZEROS = 48  # likewise, for a small one
_WIDEST = 256  # columns; wider panels waste more on the half above their diagonal


class Supernodes(NamedTuple):
    firsts: Array  # (supernodes + 1,): the first column of each
    owner: Array  # the supernode of each column
    row_starts: Array  # (supernodes + 1,): where its rows begin in the next array
    rows: Array  # rising, from its own columns on
    panel_starts: Array  # (supernodes + 1,): where its entries begin


@compiled
def find_tree(starts: Array, columns: Array, parent: Array, counts: Array, seen: Array) -> None:
    """The elimination tree, and the entries of each column. A row of L is a subtree (Liu, 1986)."""
    for i in range(len(parent)):
        parent[i], counts[i], seen[i] = i, 1, i
        for j in columns[starts[i] : starts[i + 1]]:
            while seen[j] != i:
                if parent[j] == j:
                    parent[j] = i
                seen[j] = i
                counts[j] += 1
                j = parent[j]


@compiled
def find_postorder(parent: Array, turns: Array, sizes: Array, places: Array) -> None:
    """Each node's place, just after its descendants. Siblings come in the order of ``turns``."""
    for j in range(len(parent)):
        if parent[j] != j:
            sizes[parent[j]] += sizes[j]
    # From the last sibling back, `places` first holds where a subtree ends within its parent's.
    taken = sizes[len(parent) :]
    for j in turns[::-1]:
        home = len(parent) if parent[j] == j else parent[j]
        places[j] = -1 - taken[home]
        taken[home] += sizes[j]
    for j in range(len(parent) - 1, -1, -1):
        places[j] += len(parent) if parent[j] == j else places[parent[j]]


@compiled
def find_supernodes(parent: Array, counts: Array, owner: Array) -> None:
    """A column joins its child's supernode, if that leaves few zeros in the panel."""
    owner[0], width, zeros = 0, 1, 0
    for j in range(1, len(parent)):
        zeros += width * (counts[j] + 1 - counts[j - 1])
        is_cheap = zeros <= _SHARE_OF_ZEROS * width * counts[j] + _FREE_ZEROS
        if parent[j - 1] == j and is_cheap and width < _WIDEST:
            owner[j], width = owner[j - 1], width + 1
        else:
            owner[j], width, zeros = owner[j - 1] + 1, 1, 0


@compiled
def find_rows(
    starts: Array, columns: Array, parent: Array, nodes: Supernodes, ends: Array, places: Array
) -> None:
    """List the rows of each supernode, and find the place of each entry of the pattern."""
    firsts, owner, row_starts, rows, panel_starts = nodes
    for i in range(len(parent)):
        rows[ends[owner[i]]] = i
        ends[owner[i]] += 1
        for entry in range(starts[i], starts[i + 1]):
            s = home = owner[columns[entry]]
            while rows[ends[s] - 1] != i:
                rows[ends[s]] = i
                ends[s] += 1
                s = owner[parent[firsts[s + 1] - 1]]
            down, width = ends[home] - 1 - row_starts[home], firsts[home + 1] - firsts[home]
            places[entry] = panel_starts[home] + down * width + columns[entry] - firsts[home]


@compiled
def factor(nodes: Supernodes, panels: Array, update: Array, sizes: Array) -> bool:
    """In place. It returns whether the matrix was positive definite."""
    firsts, owner, row_starts, all_rows, panel_starts = nodes
    for s in range(len(firsts) - 1):
        width, rows = firsts[s + 1] - firsts[s], all_rows[row_starts[s] : row_starts[s + 1]]
        panel = panels[panel_starts[s] : panel_starts[s + 1]]
        if not factor_panel(panel, width, sizes):
            return False
        # Each run of its lower rows updates the supernode that has them as columns.
        first = width
        while first < len(rows):
            t, last = owner[rows[first]], first
            while last < len(rows) and rows[last] < firsts[t + 1]:
                last += 1
            count, stride, place = last - first, firsts[t + 1] - firsts[t], row_starts[t]
            times_first_rows(panel[first * width :], width, count, update, sizes)
            for r in range(len(rows) - first):
                while all_rows[place] != rows[first + r]:
                    place += 1
                start = panel_starts[t] + (place - row_starts[t]) * stride - firsts[t]
                for c in range(count):
                    entry = np.uint64(start + rows[np.uint64(first + c)])
                    panels[entry] -= update[np.uint64(r * count + c)]
            first = last
    return True


@compiled
def substitute(nodes: Supernodes, panels: Array, x: Array) -> None:
    """Replace x by ``L⁻ᵀ L⁻¹ x``."""
    firsts, _, row_starts, rows, panel_starts = nodes
    for s in range(len(firsts) - 1):
        own = x[firsts[s] : firsts[s + 1]]
        for r in range(row_starts[s + 1] - row_starts[s]):
            line, total = panels[panel_starts[s] + r * len(own) :], 0.0
            for c in range(min(r, len(own))):
                total += line[c] * own[c]
            x[rows[row_starts[s] + r]] -= total
            if r < len(own):
                own[r] /= line[r]
    for s in range(len(firsts) - 2, -1, -1):
        own = x[firsts[s] : firsts[s + 1]]
        for r in range(row_starts[s + 1] - row_starts[s] - 1, -1, -1):
            line = panels[panel_starts[s] + r * len(own) :]
            if r < len(own):
                own[r] /= line[r]
            known = x[rows[row_starts[s] + r]]
            for c in range(min(r, len(own))):
                own[c] -= line[c] * known
