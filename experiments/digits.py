"""Train a generator of digits with WOTLoss, under two costs, of which one allows collapse."""

import ot
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchwot
from experiments._output import new_figure, read_arguments, save
from torchwot import costs

COSTS = {"Quadratic()": costs.Quadratic(), "WeakQuadratic(0.5)": costs.WeakQuadratic(0.5)}
HELD_OUT = 500
NOISE_SIZE = 8
CHECKS = 10


def split_digits():
    images = torch.from_numpy(load_digits().data / 16).float()
    shuffled = images[torch.randperm(len(images), generator=torch.Generator().manual_seed(0))]
    return shuffled[HELD_OUT:], shuffled[:HELD_OUT]


def measure(images, held_out):
    """The squared Wasserstein distance, from POT so that torchwot is not its own judge."""
    distances = torch.cdist(images, held_out).square().double().numpy()
    spread = (images.var(0).sum() / held_out.var(0).sum()).sqrt()
    return {"distance": float(ot.emd2([], [], distances)), "spread": spread.item()}


def new_generator(pixels=64):
    return nn.Sequential(
        nn.Linear(NOISE_SIZE, 128),
        nn.SiLU(),
        nn.Linear(128, 128),
        nn.SiLU(),
        nn.Linear(128, pixels),
        nn.Sigmoid(),
    )


def train(cost, training, held_out, steps, batch_size):
    """Returns the held-out measures by step, and the trained generator's images."""
    torch.manual_seed(0)  # every cost gets the same network, noise and batches
    generator = new_generator()
    # A minibatch is noisier than this, and atol spares a loss near 0 from being solved finely.
    criterion = torchwot.WOTLoss(cost, tol=1e-2, atol=1e-2)
    optimizer = torch.optim.Adam(generator.parameters(), lr=1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    test_noise = torch.randn(HELD_OUT, NOISE_SIZE)
    history = {0: measure(generator(test_noise).detach(), held_out)}
    for step in range(1, steps + 1):
        real = training[torch.randperm(len(training))[:batch_size]]
        loss = criterion(generator(torch.randn(batch_size, NOISE_SIZE)), real)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % (steps // CHECKS) == 0 or step == steps:
            images = generator(test_noise).detach()
            history[step] = {**measure(images, held_out), "loss": loss.item()}
    return history, images


def draw(histories, samples, reference):
    figure = new_figure(10, 5.6)
    top, bottom = figure.subfigures(2, 1, height_ratios=(1, 1.15))
    for ax, (name, images) in zip(top.subplots(1, len(samples)), samples.items(), strict=True):
        tiles = nn.functional.pad(images[:24].reshape(4, 6, 8, 8), (1, 1, 1, 1))
        ax.imshow(tiles.transpose(1, 2).reshape(40, 60).numpy(), cmap="gray_r", vmin=0, vmax=1)
        ax.set(title=name, xticks=[], yticks=[])
    labels = {"distance": "$W_2^2$ to held-out digits", "spread": "spread / held-out spread"}
    for ax, (key, label) in zip(bottom.subplots(1, 2), labels.items(), strict=True):
        for name, history in histories.items():
            ax.plot(list(history), [row[key] for row in history.values()], ".-", label=name)
        ax.axhline(reference[key], color="grey", linestyle=":", label="training digits")
        ax.set(xlabel="step", ylabel=label, ylim=(0, None))
    bottom.axes[0].legend()
    return figure


def main(argv=None):
    arguments = read_arguments(__doc__, argv, quick=True)
    steps, batch_size = (100, 64) if arguments.quick else (1000, 256)
    training, held_out = split_digits()
    histories, samples = {}, {}
    for name, cost in COSTS.items():
        histories[name], samples[name] = train(cost, training, held_out, steps, batch_size)
    results = {
        "before training": next(iter(histories.values()))[0],
        **{name: history[steps] for name, history in histories.items()},
        "training digits": measure(training[:HELD_OUT], held_out),
    }
    print(f"{'':<20}{'held-out W2²':>14}{'spread':>9}{'last loss':>11}")
    for name, row in results.items():
        loss = f"{row['loss']:>11.3f}" if "loss" in row else ""
        print(f"{name:<20}{row['distance']:>14.3f}{row['spread']:>9.3f}{loss}")
    figure = draw(histories, {**samples, "held-out digits": held_out}, results["training digits"])
    save(figure, arguments.out / "digits.png")
    return results


if __name__ == "__main__":
    main()
