"""Train one generator with each weak loss and with GeomLoss, for equal times."""

import itertools
import statistics
import time

import numpy as np
import torch
from geomloss import SamplesLoss

import torchwot
from experiments._output import new_figure, read_arguments, save
from experiments.benchmarks.training_data import patches
from experiments.digits import HELD_OUT, NOISE_SIZE, new_generator, split_digits
from torchwot import costs

SINKHORN = SamplesLoss("sinkhorn", blur=0.05, backend="tensorized")


def split_sinkhorn(x, y):
    """`WOTDivergence` with GeomLoss's loss for W, less the term that has no gradient."""
    x1, x2, y1, y2 = x[::2], x[1::2], y[::2], y[1::2]
    values = SINKHORN(torch.stack([x1, y2, x1]), torch.stack([y1, x2, x2]))
    return (values[0] + values[1] - values[2]) / 2


LOSSES = {
    "GeomLoss": SINKHORN,
    "GeomLoss, split": split_sinkhorn,
    "WOTLoss(WeakQuadratic)": torchwot.WOTLoss(costs.WeakQuadratic(0.5)),
    "WOTDivergence()": torchwot.WOTDivergence(),
    "WOTDivergence(WeakKernel)": torchwot.WOTDivergence(costs.WeakKernel("distance", 0.5)),
}
MEASURES = {"energy": "energy distance × 1000", "spread": "spread", "test": "nearest neighbours"}


def split_patches():
    """4 × 4 colour patches of scikit-learn's two photographs."""
    found = torch.tensor(patches(48, np.random.default_rng(0))(10_000) / 2 + 0.5).float()
    return found[4 * HELD_OUT :], found[: 4 * HELD_OUT]


DATA = {"digits": split_digits, "patches": split_patches}


def measure(images, held_out):
    """Shrinking improves none of these. The test's best score is 0.5."""
    count, both = len(held_out), torch.cat([images, held_out]).double()
    distances = torch.cdist(both, both)
    within = (distances[:count, :count].sum() + distances[count:, count:].sum()) / (count - 1)
    energy = 2 * distances[:count, count:].mean() - within / count
    is_real = torch.arange(2 * count) >= count
    is_told = is_real[distances.fill_diagonal_(torch.inf).argmin(1)] == is_real
    spread = (images.var(0).sum() / held_out.var(0).sum()).sqrt()
    return {
        "energy": 1e3 * energy.item(),
        "spread": spread.item(),
        "test": is_told.double().mean().item(),
    }


def train(loss, training, held_out, seconds, batch_size, seed):
    torch.manual_seed(seed)  # every loss gets the same network, noise and batches
    generator, test_noise = new_generator(training.shape[1]), torch.randn(len(held_out), NOISE_SIZE)
    optimizer = torch.optim.Adam(generator.parameters())
    loss(training[:batch_size], training[-batch_size:])  # loads what a first call has to
    start = time.process_time()
    for step in itertools.count():
        if (clock := time.process_time() - start) >= seconds:
            return {**measure(generator(test_noise).detach(), held_out), "steps": step}
        optimizer.param_groups[0]["lr"] = 1e-2 * (1 - clock / seconds)
        real = training[torch.randperm(len(training))[:batch_size]]
        optimizer.zero_grad()
        loss(generator(torch.randn(batch_size, NOISE_SIZE)), real).backward()
        optimizer.step()


def draw(results):
    figure = new_figure(10, 4.6)
    rows = figure.subplots(len(results), len(MEASURES), sharey=True, squeeze=False)
    for axes, (data, by_loss) in zip(rows, results.items(), strict=True):
        for ax, (key, label), best in zip(axes, MEASURES.items(), (0, 1, 0.5), strict=True):
            for name, runs in by_loss.items():
                ax.plot([run[key] for run in runs], [name] * len(runs), "o", alpha=0.7)
            ax.axvline(best, color="grey", linestyle=":")
            ax.set(xlabel=f"{data}: {label}", ylim=(len(by_loss) - 0.5, -0.5))
    return figure


def main(argv=None):
    arguments = read_arguments(__doc__, argv, quick=True)
    seconds, batch_size, seeds = (0.3, 32, 1) if arguments.quick else (6.0, 256, 3)
    torchwot.set_backend("numba")  # or the first runs would go without the compiled loops
    threads, results = torch.get_num_threads(), {}
    torch.set_num_threads(1)  # the clock counts one core's time
    print(f"{'':<36}{'steps':>7}" + "".join(f"{key:>9}" for key in MEASURES))
    try:
        for data, split in DATA.items():
            settings, results[data] = (*split(), seconds, batch_size), {}
            for name, loss in LOSSES.items():
                runs = results[data][name] = [train(loss, *settings, seed) for seed in range(seeds)]
                mean = {key: statistics.mean(run[key] for run in runs) for key in runs[0]}
                cells = "".join(f"{mean[key]:>9.2f}" for key in MEASURES)
                print(f"{data:<9}{name:<27}{mean['steps']:>7.0f}{cells}", flush=True)
    finally:
        torch.set_num_threads(threads)
        torchwot.set_backend("auto")
    save(draw(results), arguments.out / "race.png")
    return results


if __name__ == "__main__":
    main()
