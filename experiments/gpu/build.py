"""Compile every version of the Triton kernel for real GPUs, which needs none, and read the result.

The versions are those that solves ask for, so run this without TRITON_INTERPRET.
"""

import argparse
import re
import subprocess
import tempfile
from contextlib import suppress
from itertools import product
from typing import NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import torchwot
from experiments.benchmarks import harness
from torchwot import costs
from torchwot._kernels import backends
from torchwot._kernels.triton import kernel, mirror
from torchwot._kernels.triton.records import Form

SHARED_BYTES = {75: 64 * 1024, 80: 163 * 1024, 90: 227 * 1024}  # the most that a block may have
COSTS = [  # and their coordinates
    (costs.Quadratic(), 1),
    (costs.WeakQuadratic(0.5), 3),
    (costs.Quadratic(), 16),
    (costs.Quadratic(), 300),
    (costs.WeakKernel("distance", 0.5), 2),
    (costs.Linear("sqeuclidean"), 2),
    (costs.CES(), 2),
    (costs.Barycentric(lambda x, z: (x - z).square().sum(-1)), 2),
]
SHAPES = [(1, 1, 1), (3, 17, 48), (2, 64, 512), (1, 530, 513)]


class Build(NamedTuple):
    version: str
    target: int
    registers: int
    spilled_bytes: int  # of a thread
    shared_bytes: int
    uses_tf32: bool
    uses_atomics: bool


class _LaunchedError(BaseException):
    """Nothing catches this on its way out of a solve."""


def first_launch(cost, q, shape, dtype, **options):
    """The arguments of the first launch of a solve."""
    (size, n, m), found = shape, []

    def record(grid, *arguments):
        found.extend(arguments)
        raise _LaunchedError

    x, y = torch.rand(size, n, q + cost.maximize, dtype=dtype), torch.rand(size, m, q, dtype=dtype)
    with (
        mock.patch.object(mirror, "launch", record),
        mock.patch.object(backends, "chosen", lambda *_: "triton"),
        suppress(_LaunchedError),
    ):
        torchwot.solve(x, y, cost=cost, method="mirror", **options)
    return found


def sources(target):
    """One for each kernel that Triton would compile, over many costs, shapes and options."""
    backend, function, found = make_backend(GPUTarget("cuda", target, 32)), kernel.advance, {}
    bind = create_function_from_signature(function.signature, function.params, backend)
    dtypes = torch.float32, torch.float64
    for (cost, q), shape, dtype, reg in product(COSTS, SHAPES, dtypes, (0.0, 0.1)):
        unnormalized = bool(reg) and not cost._needs_unit_rows
        arguments = first_launch(cost, q, shape, dtype, reg=reg, unnormalized=unnormalized)
        bound, kinds, options = bind(*arguments, **mirror.OPTIONS)
        _, signature, constants, attributes = function._pack_args(
            backend, dict(mirror.OPTIONS), bound, kinds, options
        )
        name = f"{Form(arguments[-1].form).name.lower()}, {str(dtype).removeprefix('torch.')}"
        found[repr(kinds)] = name, ASTSource(function, signature, constants, attributes)
    return list(found.values())


def build(version, source, target):
    made = triton.compile(source, target=GPUTarget("cuda", target, 32), options=mirror.OPTIONS)
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/kernel.cubin", "wb") as file:
            file.write(made.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, stack = (int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK"))
    code = made.asm["ptx"]
    has_atomics = bool(re.search(r"^\s*(@%p\d+ )?(atom|red)\.", code, re.M))
    return Build(
        version, target, registers, stack, made.metadata.shared, ".tf32" in code, has_atomics
    )


def faults(one):
    checks = {
        "too much shared memory": one.shared_bytes > SHARED_BYTES[one.target],
        "TF32": one.uses_tf32,
        "atomics": one.uses_atomics,
    }
    return [fault for fault, is_found in checks.items() if is_found]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--targets", type=int, nargs="+", choices=SHARED_BYTES, default=SHARED_BYTES
    )
    arguments, has_faults = parser.parse_args(argv), False
    harness.print_header("version", "GPU", "registers", "spilled bytes", "shared bytes", "faults")
    for target in arguments.targets:
        for version, source in sources(target):
            one = build(version, source, target)
            has_faults |= bool(faults(one))
            harness.print_row(version, f"sm_{target}", *one[2:5], ", ".join(faults(one)) or "none")
    return has_faults


if __name__ == "__main__":
    raise SystemExit(main())
