"""Give a whole photograph the colours of another, from a solve on a sample of their pixels."""

import time

import numpy as np
import ot
import torch
from sklearn.datasets import load_sample_image

import torchwot
from experiments._output import new_figure, read_arguments, save
from torchwot import costs

GAMMAS = (1.0, 0.3, 0.0)  # the map stretches a difference of colours by at most 1 / γ


def photograph(name, stride):
    return torch.from_numpy(load_sample_image(name)[::stride, ::stride] / 255)


def sample(image, count, seed):
    pixels = image.reshape(-1, 3)
    return pixels[np.random.default_rng(seed).choice(len(pixels), count, replace=False)]


def recolour(image, palette, gamma, count):
    """The new image, and the seconds that the solve and the map took."""
    start = time.perf_counter()
    x, y = sample(image, count, 0), sample(palette, count, 1)
    solution = torchwot.solve(x, y, cost=costs.WeakQuadratic(gamma))
    solved = time.perf_counter()
    colours, places = np.unique(image.reshape(-1, 3).numpy(), axis=0, return_inverse=True)
    mapped = solution.transform(colours)[places].reshape(image.shape)
    return mapped, solved - start, time.perf_counter() - solved


def distance(image, palette, count):
    """W₂ between the colours of two images, on other samples than those that were solved."""
    x, y = sample(image, count, 2).numpy(), sample(palette, count, 3).numpy()
    return ot.emd2([], [], ot.dist(x, y), numItermax=10**7) ** 0.5


def stretch(image, mapped):
    """The most that the difference between two neighbouring pixels has grown."""
    before, after = (picture.diff(dim=1).norm(dim=2) for picture in (image, mapped))
    return float((after / before)[before > 0].max())


def draw(image, palette, results):
    figure = new_figure(9.6, 4.7)
    given, adapted = figure.subfigures(2)
    panels = [*given.subplots(1, 2), *adapted.subplots(1, len(results))]
    pictures = {"The photograph": image, "The colours to adopt": palette}
    pictures |= {f"WeakQuadratic({gamma:g})": row["image"] for gamma, row in results.items()}
    for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
        axes.imshow(picture.clamp(0, 1))
        axes.set_title(title)
        axes.set_axis_off()
    return figure


def main(argv=None):
    arguments = read_arguments(__doc__, argv, quick=True)
    stride, count = (8, 150) if arguments.quick else (1, 1000)
    image, palette = photograph("china.jpg", stride), photograph("flower.jpg", stride)
    print(f"{image[..., 0].numel()} pixels, at W₂ = {distance(image, palette, 2 * count):.3f}")
    print(f"the palette is at W₂ = {distance(palette, palette, 2 * count):.3f} from itself")
    print(f"{'γ':<5}{'W₂':>7}{'stretch':>9}{'solve':>9}{'transform':>11}")
    results = {}
    for gamma in GAMMAS:
        mapped, solving, mapping = recolour(image, palette, gamma, count)
        gap, most = distance(mapped, palette, 2 * count), stretch(image, mapped)
        results[gamma] = {"image": mapped, "distance": gap, "stretch": most}
        print(f"{gamma:<5g}{gap:>7.3f}{most:>9.2f}{solving:>7.1f} s{mapping:>9.1f} s")
    save(draw(image, palette, results), arguments.out / "colours.jpg")
    return results


if __name__ == "__main__":
    main()
