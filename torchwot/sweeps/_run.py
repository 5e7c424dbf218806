"""Running a sweep: solve what its folder lacks, and store each batch as it finishes."""

import errno
import os
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from tqdm.auto import tqdm

from torchwot._io.files import protect_inputs, remove
from torchwot._io.tables.writing import write_table
from torchwot._runtime.precision import usable_device
from torchwot._runtime.status import ConvergenceWarning, warn
from torchwot.sweeps import _store
from torchwot.sweeps._batches import make_batches
from torchwot.sweeps._cluster import solve_on_cluster
from torchwot.sweeps._export import FILES, export_tables
from torchwot.sweeps._grid import Grid, GridSource, read_grid
from torchwot.sweeps._point import Point
from torchwot.sweeps._results import Sweep, load
from torchwot.sweeps._solving import Arrays, Failure, solve_batch

if TYPE_CHECKING:
    from distributed import Client

_DERIVED = (Path(_store.RESULTS), *FILES.values())


def run(
    grid: GridSource,
    out: str | os.PathLike[str],
    *,
    client: "Client | None" = None,
    device: str | torch.device = "cpu",
    progress: bool = True,
    tables: bool = False,
) -> Sweep:
    """Solve every point of a grid that the folder ``out`` does not hold yet.

    Args:
        grid: a TOML file, or a dictionary with the same keys. A list of values is an axis.
        out: a new or empty folder, or that of an earlier sweep.
        client: a Dask client to solve on. Only this process reads tables and writes results.
        device: where the solver runs, here or on each worker.
        progress: show a bar, and how each table was read.
        tables: also write every point's profits, sizes and wages, in the folder ``tables``.

    Warns:
        ConvergenceWarning: once, if any point failed or did not converge.
    """
    expanded = read_grid(grid)
    describe_tables(expanded, shown=progress)
    sweep, _ = run_grid(expanded, Path(out), client, str(device), progress, tables)
    if shortfall := describe_shortfall(sweep):
        warn(shortfall, ConvergenceWarning)
    return sweep


def run_grid(
    grid: Grid, folder: Path, client: "Client | None", device: str, progress: bool, tables: bool
) -> tuple[Sweep, int]:
    """The finished sweep, and how many of its points were stored already."""
    folder = folder.absolute()
    if client is None:
        usable_device(device)
    protect_inputs(grid.tables, [folder / name for name in _DERIVED])
    try:
        with _store.claim(folder):
            _begin(folder, _manifest(grid, {}))
            stored = _store.read_stored(folder, remove_damaged=True)
            missing = {point.key: point for point in grid.points if point.key not in stored}
            errors = _solve_and_store(folder, grid, [*missing.values()], client, device, progress)
            if errors:
                _store.write_manifest(folder, _manifest(grid, errors))
            sweep = load(folder)
            write_table(folder / _store.RESULTS, sweep.table)
            if tables:
                export_tables(grid, sweep)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            advice = "finished points are kept, so free some space and run the sweep again"
        elif error.filename in [str(folder / name) for name in _DERIVED]:
            advice = "finished points are kept"
        else:
            raise
        raise OSError(error.errno, f"{error.strerror}; {advice}", error.filename) from error
    return sweep, sum(point.key in stored for point in grid.points)


def describe_tables(grid: Grid, shown: bool) -> None:
    """Print how each table was read. Its warnings are given even if that is not shown."""
    sides = [side for pair in grid.pairs.values() for side in (pair.x, pair.y)]
    for account in dict.fromkeys(side.account() for side in sides if shown):
        tqdm.write(account)
    options = [point.options for point in grid.points]
    is_in_shares = all(o["normalize"] for o in options) and any(o["unnormalized"] for o in options)
    if shown and is_in_shares and any(side.weight for side in sides):
        tqdm.write("note: only the shares of weights matter; for head counts set normalize = false")
    for warning in dict.fromkeys(warning for side in sides for warning in side.warnings):
        warn(warning, UserWarning)


def describe_shortfall(sweep: Sweep) -> str:
    """What went wrong, or nothing if every point converged."""
    table, parts = sweep.table, []
    failed = table["status"] == "failed"
    if unconverged := int((~table["converged"] & ~failed).sum()):
        parts.append(
            f"{unconverged} of {len(table)} points did not converge: raise max_iter or tol"
        )
    if failed.any():
        first = table["error"][failed].iloc[0]
        parts.append(f"{failed.sum()} of {len(table)} points failed, the first with: {first}")
    return "; ".join(parts)


def _manifest(grid: Grid, errors: dict[str, str]) -> list[dict[str, Any]]:
    return [
        {"key": point.key, "parameters": point.parameters}
        | ({"error": errors[point.key]} if point.key in errors else {})
        for point in grid.points
    ]


def _begin(folder: Path, manifest: list[dict[str, Any]]) -> None:
    if not (folder / _store.MANIFEST).exists() or _store.read_manifest(folder) != manifest:
        # If this run is killed, the last grid's tables must not pass for this one's.
        for name in _DERIVED:
            remove(folder / name)
        _store.write_manifest(folder, manifest)


def _solve_and_store(
    folder: Path,
    grid: Grid,
    missing: list[Point],
    client: "Client | None",
    device: str,
    progress: bool,
) -> dict[str, str]:
    """Returns the message of each point that failed, by key."""
    errors = {}
    total = len({point.key for point in grid.points})
    outcomes = (
        _solve_here(missing, device)
        if client is None
        else solve_on_cluster(client, missing, device)
    )
    bar = tqdm(total=total, initial=total - len(missing), unit=" points", disable=not progress)
    with bar, closing(outcomes):
        for outcome in outcomes:
            if isinstance(outcome, Failure):
                errors[outcome.key] = outcome.message
                bar.update()
            else:
                _store.write_batch(folder, outcome)
                bar.update(len(outcome["key"]))
    return errors


def _solve_here(points: list[Point], device: str) -> Generator[Arrays | Failure, None, None]:
    for batch in make_batches(points):
        yield from solve_batch(batch, device)
