"""What a solve would ask of a GPU: operations, reads by the host, and float64 passes over pairs.

An operation is a call of the dispatcher that is not a view. Each is about one launch on a GPU.
"""

from collections import Counter
from contextlib import ExitStack
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchwot
from experiments.benchmarks import harness, training_data
from torchwot._kernels.mirror import reference
from torchwot.solvers import InteriorPoint, MirrorAscent, _loop

aten = torch.ops.aten
_WAITS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_HIDDEN_WAITS = (
    aten._linalg_check_errors.default,
    aten._linalg_eigh.default,
    aten.is_nonzero.default,
)


class Operations(TorchDispatchMode):
    def __init__(self, counts, pairs):
        super().__init__()
        self.counts, self.pairs = counts, pairs

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        # In inference mode a composite arrives whole, and may be many operations or a view.
        with self:
            result = func.decompose(*args, **(kwargs or {}))
        if result is not NotImplemented:
            return result
        result = func(*args, **(kwargs or {}))
        if not (func.is_view or func is aten._unsafe_view.default):
            tensors = [t for t in (*args, result) if torch.is_tensor(t)]
            self.counts["operations"] += 1
            self.counts["reads"] += bool(_WAITS & set(func.tags)) or func in _HIDDEN_WAITS
            self.counts["float64 passes"] += any(
                t.dtype == torch.float64 and t.numel() >= self.pairs for t in tensors
            )
        return result


class Copies(TorchFunctionMode):
    """Copies to the host, which never reach the dispatcher on a CPU."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counts["reads"] += func.__name__ in ("tolist", "numpy", "cpu", "__array__")
        return func(*args, **(kwargs or {}))


def count(loss, x, y):
    """The counts of a forward and backward pass: within steps, within checks, and in all.

    A check certifies the candidates and decides who has finished.
    """
    counts, parts = Counter(), {"steps": Counter(), "checks": Counter()}

    def counted(function, part, calls):
        def call(*args, **options):
            before = counts.copy()
            result = function(*args, **options)
            parts[part].update(counts - before, calls=calls)
            return result

        return call

    solver = type(loss.method)
    watched = [
        (reference, "step", "steps", 1)
        if solver is MirrorAscent
        else (solver, "_step", "steps", 1),
        (reference, "check", "checks", 1),
        (solver, "_candidates", "checks", 1),
        (solver, "_estimate", "checks", 0),
        (solver, "_warm_state", "checks", 0),
        *(
            (_loop, name, "checks", 0)
            for name in ("certify", "check_termination", "_read_progress")
        ),
    ]
    with ExitStack() as stack:
        stack.callback(torchwot.set_backend, torchwot.set_backend("torch"))
        for owner, name, *options in watched:
            stack.enter_context(
                mock.patch.object(owner, name, counted(getattr(owner, name), *options))
            )
        with Operations(counts, x.shape[:-1].numel() * y.shape[-2]), Copies(counts):
            loss(x, y).backward()
    return parts["steps"], parts["checks"], counts


def main(argv=None):
    arguments = harness.parser(__doc__).parse_args(argv)
    n = 40 if arguments.quick else 256
    x, y = training_data.pair(training_data.synthetic, 1, n, 3, "late", 0, arguments.device)
    harness.print_header(
        "method", "cost", "steps", "operations a step", "checks", "operations a check",
        "in the rest", "reads", "float64 passes",
    )  # fmt: skip
    for method in (MirrorAscent(), InteriorPoint()):
        for name, cost in training_data.COSTS.items():
            if isinstance(method, InteriorPoint) and "Kernel" in name:
                continue
            steps, checks, total = count(
                torchwot.WOTLoss(cost, method=method), x.requires_grad_(), y
            )
            harness.print_row(
                type(method).__name__,
                name,
                *(
                    cell
                    for part in (steps, checks)
                    for cell in (part["calls"], round(part["operations"] / part["calls"]))
                ),
                total["operations"] - steps["operations"] - checks["operations"],
                total["reads"],
                total["float64 passes"],
            )


if __name__ == "__main__":
    main()
