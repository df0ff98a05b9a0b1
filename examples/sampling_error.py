"""A small ensemble's sampling error, and what localization and inflation win back, after Furrer.

As in Furrer's work, localization is called tapering here, and its weights a taper.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import NullFormatter, ScalarFormatter

import geoassim as ga
from geoassim import sampling_error as theory

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/sampling_error"))
parser.add_argument("--points", type=int, default=250)
parser.add_argument("--repeats", type=int, default=100)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

# The length scale, and an observation with error 0.5 at every fifth point, are this example's own
# choices. The mean is known.
LENGTH, NOISE, MEMBERS, SIZES = 0.1, 0.25, 20, [10, 20, 40, 80, 160]
random = np.random.default_rng(0)


class Transect:
    def __init__(self, points):
        places = np.linspace(0, 1, points)
        self.distance = np.abs(places[:, None] - places)
        self.true = np.exp(-self.distance / LENGTH)
        self.operator = np.eye(points)[::5]

    def taper(self, members):
        cutoff = theory.optimal_cutoff(self.true, members, distance=self.distance, known_mean=True)
        return ga.GaspariCohn(cutoff)(self.distance)

    def samples(self, members):
        root = np.linalg.cholesky(self.true)
        for _ in range(options.repeats):
            draws = root @ random.normal(size=(len(root), members))
            yield draws @ draws.T / members

    def update(self, covariance):
        """The forecast covariance, the gain, and the analysis covariance."""
        HP = self.operator @ covariance
        gain = np.linalg.solve(HP @ self.operator.T + NOISE * np.eye(len(HP)), HP).T
        return covariance, gain, covariance - gain @ HP

    def squared_errors(self, members):
        """(untapered | tapered, the three results of `update`)"""
        exact, taper = self.update(self.true), self.taper(members)
        errors = [
            [
                [((a - b) ** 2).sum() for a, b in zip(self.update(t * sample), exact, strict=True)]
                for t in (1, taper)
            ]
            for sample in self.samples(members)
        ]
        return np.mean(errors, axis=0)


def panels(count):
    return plt.subplots(1, count, figsize=(1 + 3.4 * count, 3.6), dpi=150, layout="constrained")


def log_axis(ax, ticks, label):
    ax.set(xscale="log", xticks=ticks, xlabel=label)
    ax.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())


line = Transect(options.points)
true, taper = line.true, line.taper(MEMBERS)
best = theory.optimal_taper(true, MEMBERS, known_mean=True)

figure, (spectra, shapes, costs) = panels(3)
order = np.arange(1, options.points + 1)
spectra.plot(order, np.linalg.eigvalsh(true)[::-1], "k", label="true")
for name, weights in (("sample", 1), ("tapered sample", taper)):
    values = np.mean([np.linalg.eigvalsh(weights * s) for s in line.samples(MEMBERS)], axis=0)[::-1]
    spectra.plot(order[values > 1e-9], values[values > 1e-9], label=name)
spectra.set(
    xscale="log",
    yscale="log",
    xlabel="number",
    ylabel="eigenvalue",
    title=f"Spectra, n = {MEMBERS}",
)
shapes.plot(line.distance[0], true[0], "k", label="true correlation")
shapes.plot(line.distance[0], best[0], "C2", label="best entry by entry")
shapes.plot(line.distance[0], taper[0], "C1", label="best Gaspari-Cohn")
shapes.set(xlabel="distance", ylabel="weight", xlim=(0, 0.6), title="Tapers")
cutoffs = np.linspace(0.1, 1.5, 30)
tapers = [ga.GaspariCohn(cutoff)(line.distance) for cutoff in cutoffs]
errors = [
    theory.squared_error(true, MEMBERS, taper=t, known_mean=True) for t in (None, best, *tapers)
]
costs.axhline(errors[0], label="no taper")
costs.plot(cutoffs, errors[2:], "C1", label="Gaspari-Cohn")
costs.axhline(errors[1], color="C2", label="entry by entry")
costs.set(
    xlabel="cutoff", ylabel="expected squared error", ylim=(0, None), title="The cutoff's effect"
)
for ax in figure.axes:
    ax.legend(fontsize="small")
figure.savefig(options.out / "tapers.png")

by_members = np.array([line.squared_errors(members) for members in SIZES])
lengths = [options.points // 5, options.points // 2, options.points]
by_points = np.array([Transect(points).squared_errors(MEMBERS) for points in lengths])
for name, label, sizes, found in (
    ("members", "members n", SIZES, by_members),
    ("points", f"points q, with n = {MEMBERS}", lengths, by_points),
):
    figure, axes = panels(3)
    titles = "Forecast covariance", "Gain", "Analysis covariance"
    for ax, title, curves in zip(axes, titles, found.transpose(2, 0, 1), strict=True):
        ax.plot(sizes, curves, "o-", label=["sample", "tapered sample"])
        ax.set(yscale="log", title=title)
        log_axis(ax, sizes, label)
    axes[0].set_ylabel("mean squared error")
    axes[0].legend(fontsize="small")
    figure.savefig(options.out / f"errors_by_{name}.png")

for kind, simulated, weights in zip(
    ("untapered", "tapered"), by_members[1, :, 0], (None, taper), strict=True
):
    formula = theory.squared_error(true, MEMBERS, taper=weights, known_mean=True)
    print(f"Squared error, {kind}: simulated {simulated:.1f} (reference {formula:.1f})")
print(f"Best taper's diagonal: {best[0, 0]:.4f} (reference {MEMBERS / (MEMBERS + 2):.4f})")
print(f"Its smallest eigenvalue is {np.linalg.eigvalsh(best)[0]:.2g}")
needed = [theory.members_needed(true, 0.25, taper=t, known_mean=True) for t in (None, "optimal")]
print("An error of 25% takes {} members, or {} with the best taper".format(*needed))

figure, ax = panels(1)
settings = {
    "operator": line.operator,
    "error_covariance": NOISE,
    "known_mean": True,
    "repeats": options.repeats,
}
# Untapered, no factor is enough if the observations can use up all the ensemble's directions.
untapered = [n for n in [*SIZES, 320, 640] if n > len(line.operator)]
for name, sizes in (("sample", untapered), ("tapered sample", [*SIZES, 320, 640])):
    weights = [None if name == "sample" else line.taper(n) for n in sizes]
    excess = [
        theory.optimal_inflation(true, n, taper=t, **settings) - 1
        for n, t in zip(sizes, weights, strict=True)
    ]
    if name == "sample":
        slope = np.polyfit(np.log(sizes), np.log(excess), 1)[0]
        print(f"Untapered, the best inflation less 1 goes as n^{slope:.2f}; the talk has n^-0.5")
    ax.plot(sizes, np.add(excess, 1), "o-", label=name)
ax.axhline(1, color="black", linewidth=0.5)
ax.set(ylabel="factor on the covariance", title="Best inflation")
log_axis(ax, sizes, "members n")
ax.legend(fontsize="small")
figure.savefig(options.out / "inflation.png")
