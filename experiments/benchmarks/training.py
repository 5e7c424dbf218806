"""The time of a weak loss and its backward pass, over that of GeomLoss's Sinkhorn loss.

Both have their default settings. Each of our answers is certified to 1e-3, or the run stops.
"""

import statistics
import warnings
from functools import partial

from geomloss import SamplesLoss

import torchwot
from experiments.benchmarks import harness
from experiments.benchmarks.training_data import COSTS, STAGES, digits, pair, patches, synthetic
from torchwot.costs import Barycentric

SYNTHETIC = [  # batch, n, q
    (1, 64, 2),
    (1, 256, 3),
    (32, 128, 3),
    (1, 1024, 3),
    (1, 256, 128),
    (1, 1024, 128),
    (1, 256, 3072),
]
TABLES = {
    "synthetic": [(synthetic, *shape) for shape in SYNTHETIC],
    "real": [
        (patches, 1, 1024, 3),
        (digits, 1, 256, 64),
        (patches, 1, 256, 192),
        (patches, 1, 256, 3072),
    ],
    "other": [(synthetic, size, n, q) for size, n, q in SYNTHETIC if n <= 256 and q <= 128],
}
QUICK = {
    "synthetic": [(synthetic, 2, 16, 2)],
    "real": [(digits, 1, 16, 64), (patches, 1, 16, 12)],
    "other": [(synthetic, 1, 8, 2)],
}
SECONDS_A_ROW = 1.5


def through_barycenters(layer):
    return lambda x, y: (x - layer(x, y).barycenters).square().sum(-1).mean()


LOSSES = {name: torchwot.WOTLoss(cost) for name, cost in COSTS.items()}
OTHER_WORK = {
    "WOTDivergence()": torchwot.WOTDivergence(),
    "reg": torchwot.WOTLoss(reg=0.01),
    "WOTUK": torchwot.WOTLoss(unnormalized=True),
    "Barycentric": torchwot.WOTLoss(Barycentric(lambda x, z: (x - z).square().sum(-1))),
    "Barycentric, root": torchwot.WOTLoss(
        Barycentric(lambda x, z: (x - z).square().sum(-1).add(1).sqrt() - 1)
    ),
    "layer": through_barycenters(torchwot.WOTLayer()),
    "layer, reg": through_barycenters(torchwot.WOTLayer(reg=0.01)),
}


def forward_and_backward(loss, x, y):
    loss(x, y).sum().backward()


def least_times(losses, x, y, seconds):
    """Each loss's least time, over rounds in which they take turns. Noise only ever adds."""
    rounds = []
    while len(rounds) < (3 if seconds else 1) or sum(map(sum, rounds)) < seconds:
        rounds.append(
            [harness.timed(partial(forward_and_backward, loss, x, y))[0] for loss in losses]
        )
    return [min(times) for times in zip(*rounds, strict=True)]


def table(rows, seed, device, seconds, ours=LOSSES):
    peer = SamplesLoss("sinkhorn", blur=0.05, backend="tensorized")
    losses = [peer, *ours.values()]
    harness.print_header("data", "B, n, q", "GeomLoss, ms", *ours)
    ratios = {name: [] for name in ours}
    for source, *shape in rows:
        peer_times = []
        for stage in STAGES:
            x, y = pair(source, *shape, stage, seed, device)
            peer_time, *times = least_times(losses, x.requires_grad_(), y, seconds)
            peer_times.append(f"{1e3 * peer_time:.0f}")
            for found, time in zip(ratios.values(), times, strict=True):
                found.append(time / peer_time)
        cells = (f"{found[-2]:.1f}, {found[-1]:.1f}" for found in ratios.values())
        harness.print_row(
            source.__name__, ", ".join(map(str, shape)), ", ".join(peer_times), *cells
        )
    for name, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        harness.print_row(name, "", "", *(f"{summary(found):.2f}" for found in ratios.values()))


def main(argv=None):
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", nargs="+", choices=TABLES, default=TABLES)
    arguments = parser.parse_args(argv)
    print(harness.hardware(arguments.device), "; each pair of figures is early, then late", sep="")
    with warnings.catch_warnings(action="error", category=torchwot.ConvergenceWarning):
        for name in arguments.data:
            rows, seconds = (QUICK[name], 0) if arguments.quick else (TABLES[name], SECONDS_A_ROW)
            ours = OTHER_WORK if name == "other" else LOSSES
            table(rows, arguments.seed, arguments.device, seconds, ours)


if __name__ == "__main__":
    main()
