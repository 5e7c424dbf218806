"""``torchwot sweep``: a grid of problems, from a TOML file."""

import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchwot._runtime.extras import import_extra
from torchwot.sweeps._export import FILES
from torchwot.sweeps._grid import read_grid
from torchwot.sweeps._run import describe_shortfall, describe_tables, run_grid
from torchwot.sweeps._store import RESULTS

_LOOPBACK = "127.0.0.1"
_TOL_FOR_WAGES = 1e-8  # they have about half as many right digits as the value


def run(arguments: Namespace) -> int:
    grid = read_grid(arguments.grid)
    describe_tables(grid, shown=True)
    with _client(arguments.workers, arguments.scheduler) as client:
        options = arguments.device, not arguments.no_progress, arguments.tables
        sweep, reused = run_grid(grid, arguments.out, client, *options)
    written = [RESULTS, *FILES.values()] if arguments.tables else [RESULTS]
    table = sweep.table
    print(
        f"{len(table)} point{'s' * (len(table) > 1)}: {reused} already stored, "
        f"{len(table) - reused} new; {table['converged'].sum()} converged\n"
        f"wrote {', '.join(str(arguments.out / name) for name in written)}"
    )
    if arguments.tables and (tol := table["tol"].max()) > _TOL_FOR_WAGES:
        print(f"at tol = {tol:g}, wages and sizes have few right digits; set tol = 1e-10 for more")
    if shortfall := describe_shortfall(sweep):
        print(f"torchwot: warning: {shortfall}", file=sys.stderr)
    return 1 if shortfall else 0


@contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    if workers is None and scheduler is None:
        yield None
        return
    distributed = import_extra("distributed", "dask", "A sweep on a cluster")
    if scheduler is not None:
        # On losing its scheduler the client logs a traceback, which our own error explains.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        with distributed.Client(scheduler, set_as_default=False) as client:
            if not client.nthreads():
                print(f"torchwot: waiting for a worker to join {scheduler}", file=sys.stderr)
            yield client
        return
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=None,
        # Even with no dashboard the scheduler serves HTTP, by default on a fixed port.
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        silence_logs=logging.ERROR,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client
