"""Train one generator of digits with each weak loss and with GeomLoss, against the clock."""

import itertools
import time

import torch
from geomloss import SamplesLoss

import torchwot
from experiments._output import new_figure, read_arguments, save
from experiments.digits import HELD_OUT, NOISE_SIZE, measure, new_generator, split_digits
from torchwot import costs

LOSSES = {
    "GeomLoss": SamplesLoss("sinkhorn", blur=0.05, backend="tensorized"),
    "Quadratic()": torchwot.WOTLoss(costs.Quadratic()),
    "WeakQuadratic(0.5)": torchwot.WOTLoss(costs.WeakQuadratic(0.5)),
    "WeakKernel('distance', 0.5)": torchwot.WOTLoss(costs.WeakKernel("distance", 0.5)),
}
CHECKS = 12


def train(loss, training, held_out, seconds, batch_size):
    """The held-out measures and the step, at times of training. Measuring is off the clock."""
    torch.manual_seed(0)  # every loss gets the same network, noise and batches
    generator, test_noise = new_generator(), torch.randn(HELD_OUT, NOISE_SIZE)
    optimizer = torch.optim.Adam(generator.parameters())
    loss(training[:batch_size], training[-batch_size:])  # loads what a first call has to
    history, clock = {}, 0.0
    for step in itertools.count():
        if clock >= seconds * (len(history) / CHECKS) ** 2 or clock >= seconds:
            history[clock] = {**measure(generator(test_noise).detach(), held_out), "step": step}
        if clock >= seconds:
            return history
        start = time.perf_counter()
        optimizer.param_groups[0]["lr"] = 1e-2 * (1 - clock / seconds)
        real = training[torch.randperm(len(training))[:batch_size]]
        optimizer.zero_grad()
        loss(generator(torch.randn(batch_size, NOISE_SIZE)), real).backward()
        optimizer.step()
        clock += time.perf_counter() - start


def draw(histories, reference):
    figure = new_figure(10, 3.8)
    labels = {"distance": "$W_2^2$ to held-out digits", "spread": "spread / held-out spread"}
    for ax, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for name, history in histories.items():
            ax.plot(list(history), [row[key] for row in history.values()], ".-", label=name)
        ax.axhline(reference[key], color="grey", linestyle=":", label="training digits")
        ax.set(xlabel="seconds of training", ylabel=label)
    figure.axes[0].set_ylim(1.5, 5)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main(argv=None):
    arguments = read_arguments(__doc__, argv, quick=True)
    seconds, batch_size = (0.3, 32) if arguments.quick else (15.0, 256)
    training, held_out = split_digits()
    histories = {
        name: train(loss, training, held_out, seconds, batch_size) for name, loss in LOSSES.items()
    }
    print(f"{'':<30}{'steps':>7}{'held-out W2²':>14}{'spread':>9}")
    for name, history in histories.items():
        last = history[max(history)]
        print(f"{name:<30}{last['step']:>7}{last['distance']:>14.3f}{last['spread']:>9.3f}")
    save(draw(histories, measure(training[:HELD_OUT], held_out)), arguments.out / "race.png")
    return histories


if __name__ == "__main__":
    main()
