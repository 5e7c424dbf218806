"""Solving batches on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, Any

from torchwot._runtime.extras import import_extra
from torchwot.sweeps._batches import halves, make_batches
from torchwot.sweeps._point import Point
from torchwot.sweeps._solving import Arrays, Failure, describe_error, solve_batch

if TYPE_CHECKING:
    from distributed import Client

_BATCHES_PER_THREAD = 4
_LEAST_IN_FLIGHT = 16  # an adaptive cluster grows only if it sees work waiting


def solve_on_cluster(
    client: "Client", points: list[Point], device: str
) -> Generator[Arrays | Failure, None, None]:
    """Outcomes as they finish. Dask itself gives the batch of a lost worker to another."""
    distributed = import_extra("distributed", "dask", "A sweep on a cluster")
    if not isinstance(client, distributed.Client):
        raise TypeError(f"client must be a dask.distributed.Client, got {client!r}")
    waiting = deque(make_batches(points, at_least=_capacity(client)))
    running: dict[Any, list[Point]] = {}
    finished = distributed.as_completed(loop=client.loop)
    try:
        while waiting or running:
            # Results wait in the workers' memory until they are stored, so few may be under way.
            room = max(_capacity(client), _LEAST_IN_FLIGHT) - len(running) if waiting else 0
            for _ in range(min(room, len(waiting))):
                batch = waiting.popleft()
                future = client.submit(_or_refusal, partial(solve_batch, batch, device), pure=False)
                running[future] = batch
                finished.add(future)
            future = next(finished)
            batch = running.pop(future)
            try:
                outcomes = future.result()
            except distributed.KilledWorker:
                outcomes = []
                if len(batch) > 1:
                    waiting.extend(halves(batch))
                else:
                    message = "every worker that tried it died, most likely out of memory"
                    outcomes = [Failure(batch[0].key, message)]
            except Exception as error:
                raise ConnectionError(
                    f"the cluster could not run a batch ({describe_error(error)}); check that it "
                    "is up and has this version of torchwot, then run again to resume"
                ) from error
            future.release()
            if isinstance(outcomes, ValueError):
                raise ValueError(
                    f"on a worker, {outcomes}; finished points are kept, so run again with a "
                    "device that every worker has"
                )
            yield from outcomes
    finally:
        for future in running:
            future.release()


def _or_refusal(solve: Callable[[], list[Arrays | Failure]]) -> list[Arrays | Failure] | ValueError:
    """A missing device is returned: if it were raised, Dask would log a traceback a batch."""
    try:
        return solve()
    except ValueError as error:
        return error


def _capacity(client: "Client") -> int:
    return _BATCHES_PER_THREAD * max(1, sum(client.nthreads().values()))
