"""partita beside L-BFGS-B and Ipopt, to a residual of 1e-5. Prints a Markdown table."""

import argparse
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks import peers, serving
from benchmarks.cases import CASES
from benchmarks.peers import Timing

# The cases whose cuts are thin and whose coupling is weak, where `async` is timed too.
_ASYNCHRONOUS = ("powell", "wood", "zangwill", "denoising")


class Row(NamedTuple):
    name: str
    default: float
    asynchronous: float | None
    lbfgsb: Timing
    ipopt: Timing | None

    @property
    def best_peer(self):
        return min(timing.seconds for timing in (self.lbfgsb, self.ipopt) if timing)

    def __str__(self):
        cells = [
            self.name,
            f"{self.default:.2f}",
            f"{self.asynchronous:.2f}" if self.asynchronous else "",
            _cell(self.lbfgsb),
            _cell(self.ipopt),
            f"{self.lbfgsb.seconds / self.default:.1f}",
            f"{self.best_peer / self.default:.1f}",
        ]
        return f"| {' | '.join(cells)} |"


def _cell(timing):
    if timing is None:
        return "not set up"
    if timing.reached or timing.seconds == peers.CAP:
        return f"{'' if timing.reached else '> '}{timing.seconds:.1f}"
    return f"{timing.seconds:.1f} (stopped at {timing.residual:.0e})"


def measure(name, repeats):
    case = CASES[name]()
    default = serving.timed(case, repeats)
    asynchronous = None
    if name in _ASYNCHRONOUS:
        asynchronous = serving.timed(case, repeats, method="async", actors=2)
    lbfgsb = peers.timed(peers.lbfgsb, name)
    # A threaded BLAS can slow it down, so it gets the better of both.
    lbfgsb = min(lbfgsb, peers.timed(peers.lbfgsb, name, one_thread=True))
    return Row(case.name, default, asynchronous, lbfgsb, peers.timed(peers.ipopt, name))


def plot(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    series = [
        ("partita", "#1b6ca8", [Timing(row.default, 0) for row in rows]),
        ("L-BFGS-B", "#e69f00", [row.lbfgsb for row in rows]),
        ("Ipopt", "#999999", [row.ipopt for row in rows]),
    ]
    for k, (label, colour, timings) in enumerate(series):
        places = [r + 0.27 * (k - 1) for r in range(len(rows))]
        widths = [timing.seconds if timing else 0.1 for timing in timings]
        bars = axes.barh(places, widths, 0.25, color=colour, label=label)
        labels = [f"{t.seconds:.2f}" if k == 0 else _cell(t) for t in timings]
        axes.bar_label(bars, labels, padding=3, fontsize=8)
    axes.set(xscale="log", xlim=(0.1, 100), xlabel="seconds to a residual of 1e-5")
    axes.set_yticks(range(len(rows)), [row.name for row in rows])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; all by default")
    parser.add_argument("--repeats", type=int, default=3, help="partita's time is their median")
    parser.add_argument("--plot", help="an image file to draw the times into")
    arguments = parser.parse_args()

    print("| problem | partita | `async`, 2 actors | L-BFGS-B | Ipopt ", end="")
    print("| ratio to L-BFGS-B | to the better peer |\n" + "| --- " * 7 + "|")
    rows = []
    for name in arguments.cases or CASES:
        rows.append(measure(name, arguments.repeats))
        print(rows[-1], flush=True)
    default = geometric_mean(row.lbfgsb.seconds / row.default for row in rows)
    print(f"\nGeometric mean ratio to L-BFGS-B, default options: {default:.1f}")
    if ratios := [row.lbfgsb.seconds / row.asynchronous for row in rows if row.asynchronous]:
        print(f"The same for two asynchronous actors: {geometric_mean(ratios):.1f}")
    if arguments.plot:
        plot(rows, arguments.plot)


if __name__ == "__main__":
    main()
