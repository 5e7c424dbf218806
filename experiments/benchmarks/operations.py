"""What a loss and its backward pass ask of a GPU: launches, and reads by the host.

An operation is a Triton kernel, or a call of the dispatcher that is not a view. Each is at most
about one launch. Without a GPU, Numba takes the kernel's steps in its place, which are the same;
under TRITON_INTERPRET=1 the kernel itself does, at a tenth of a second a step.
"""

import os
import statistics
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from geomloss import SamplesLoss
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchwot
from experiments.benchmarks import harness, training, training_data
from torchwot._kernels import backends

PEER = SamplesLoss("sinkhorn", blur=0.05, backend="tensorized")
MOST_POINTS = 256

aten = torch.ops.aten
_WAITS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_HIDDEN_WAITS = (
    aten._linalg_check_errors.default,
    aten._linalg_eigh.default,
    aten.is_nonzero.default,
)


class Tally(Counter):
    is_paused = False

    def add(self, name, amount=1):
        self[name] += 0 if self.is_paused else amount

    @contextmanager
    def paused(self):
        self.is_paused = True
        try:
            yield
        finally:
            self.is_paused = False


class Operations(TorchDispatchMode):
    def __init__(self, tally, pairs):
        super().__init__()
        self.tally, self.pairs = tally, pairs

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        # In inference mode a composite arrives whole, and may be many operations or a view.
        with self:
            result = func.decompose(*args, **(kwargs or {}))
        if result is not NotImplemented:
            return result
        result = func(*args, **(kwargs or {}))
        if not (func.is_view or func is aten._unsafe_view.default):
            wide = [t for t in (*args, result) if torch.is_tensor(t) and t.dtype == torch.float64]
            self.tally.add("operations")
            self.tally.add("reads", bool(_WAITS & set(func.tags)) or func in _HIDDEN_WAITS)
            self.tally.add("float64 passes", any(t.numel() >= self.pairs for t in wide))
        return result


class Copies(TorchFunctionMode):
    """Copies to the host, which never reach the dispatcher on a CPU."""

    def __init__(self, tally):
        super().__init__()
        self.tally = tally

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.tally.add("reads", func.__name__ in ("tolist", "numpy", "cpu", "__array__"))
        return func(*args, **(kwargs or {}))


@contextmanager
def counted(pairs):
    tally = Tally()
    with Operations(tally, pairs), Copies(tally):
        yield tally


def count(loss, x, y, backend="torch"):
    """The counts of one forward and backward pass."""
    with ExitStack() as stack:
        stack.callback(torchwot.set_backend, torchwot.set_backend(backend))
        x = x.detach().requires_grad_()
        tally = stack.enter_context(counted(x.shape[:-1].numel() * y.shape[-2]))
        if backend == "triton":
            _count_kernels(stack, tally, x.is_cuda or os.environ.get("TRITON_INTERPRET") == "1")
        loss(x, y).sum().backward()
    return tally


def _count_kernels(stack, tally, can_launch):
    from torchwot._kernels.triton import mirror

    launch, advance = mirror.launch, mirror.advance

    def counted_launch(*arguments):
        tally.add("operations")
        tally.add("kernels")
        with tally.paused():
            return launch(*arguments) if can_launch else None

    def advance_by_numba(task, state, *rest):
        from torchwot._kernels.numba import mirror as loops

        assert task.is_resident, "only a resident launch has a stand-in"
        advance(task, state, *rest)  # for its operations on the host
        with tally.paused():
            return loops.advance(task, state, *rest)

    stack.enter_context(mock.patch.object(mirror, "launch", counted_launch))
    if not can_launch:
        stack.enter_context(mock.patch.object(mirror, "advance", advance_by_numba))
        stack.enter_context(mock.patch.object(backends, "_can_run_triton", lambda device: True))


def table(rows, losses, device):
    harness.print_header("data", "B, n, q", "GeomLoss", *losses)
    ratios, reads = {name: [] for name in losses}, Counter()
    for source, *shape in rows:
        found = {name: [] for name in ("peer", *losses)}
        for stage in training_data.STAGES:
            x, y = training_data.pair(source, *shape, stage, 0, device)
            found["peer"].append(count(PEER, x, y)["operations"])
            for name, loss in losses.items():
                tally = count(loss, x, y, "triton")
                found[name].append(tally["operations"])
                ratios[name].append(tally["operations"] / found["peer"][-1])
                reads[name] = max(reads[name], tally["reads"])
        cells = (", ".join(map(str, numbers)) for numbers in (shape, *found.values()))
        harness.print_row(source.__name__, *cells)
    for name, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        cells = (f"{summary(found):.2f}" for found in ratios.values())
        harness.print_row(f"over GeomLoss: {name}", "", "", *cells)
    harness.print_row("most reads", "", "", *reads.values())


def main(argv=None):
    arguments = harness.parser(__doc__).parse_args(argv)
    tables = training.QUICK if arguments.quick else training.TABLES
    rows = [row for row in tables["synthetic"] + tables["real"] if row[2] <= MOST_POINTS]
    print("Operations; each pair of figures is early, then late")
    table(rows[:1] if arguments.quick else rows, training.LOSSES, arguments.device)
    layers = {name: training.OTHER_WORK[name] for name in ("layer", "layer, reg")}
    if not arguments.quick:
        table([row for row in tables["other"] if row[1] == 1], layers, arguments.device)


if __name__ == "__main__":
    main()
