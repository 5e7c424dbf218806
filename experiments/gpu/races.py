"""A search for races in the Triton kernel, which its interpreter would otherwise hide.

It watches every address that is loaded or stored, and holds the kernel to two strict rules:

- Within a launch, no program uses memory that another stores to.
- Between two barriers of a program, memory that is stored to has no other use.

It also finds any address outside the launch's arrays.
"""

from collections import defaultdict
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.utils._pytree import tree_leaves
from triton.runtime.interpreter import interpreter_builder as builder

from torchwot._kernels.triton import mirror


class Watcher:
    def __init__(self):
        self.faults, self.launches = set(), 0

    def start_launch(self, arguments):
        self.launches += 1
        tensors = [t for t in tree_leaves(arguments) if torch.is_tensor(t) and t.numel()]
        self._arrays = [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors]
        self._used, self._stored = defaultdict(set), defaultdict(set)
        self.barrier()

    def barrier(self, *_):
        self._recent = defaultdict(set)

    def access(self, pointers, mask, is_store):
        addresses, program = set(pointers.data[mask.data.astype(bool)].tolist()), builder.grid_idx
        if not addresses:
            return
        if not any(low <= min(addresses) and max(addresses) < high for low, high in self._arrays):
            self.faults.add("outside its array")
        others = self._used if is_store else self._stored
        if any(addresses & seen for other, seen in others.items() if other != program):
            self.faults.add("between programs")
        recent = self._recent[program, True] | (self._recent[program, False] if is_store else set())
        if addresses & recent:
            self.faults.add("between threads")
        self._recent[program, is_store] |= addresses
        self._used[program] |= addresses
        if is_store:
            self._stored[program] |= addresses


@contextmanager
def watched():
    watcher = Watcher()

    def before(owner, name, look):
        original = getattr(owner, name)
        return mock.patch.object(owner, name, lambda *a: (look(*a), original(*a))[1])

    with ExitStack() as stack:
        for patch in (
            before(mirror, "launch", lambda *arguments: watcher.start_launch(arguments)),
            before(builder, "create_barrier", watcher.barrier),
            before(
                builder, "create_masked_load", lambda p, mask, *_: watcher.access(p, mask, False)
            ),
            before(
                builder, "create_masked_store", lambda p, _, mask, *r: watcher.access(p, mask, True)
            ),
        ):
            stack.enter_context(patch)
        yield watcher
