"""Liu and Tseng's Madaline timing, and accuracy on handwritten digits. Prints Markdown."""

import argparse
import io
import os
import time
from statistics import median

import numpy as np
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

from benchmarks.serving import Service

PATTERNS = 20
REPEATS = 3
CORES = os.cpu_count()
# Their Table 4: seconds on one and on two processors, by image side and hidden nodes.
PAPER = {
    (64, 24): (14.01, 8.74),
    (64, 36): (22.70, 14.01),
    (128, 24): (59.01, 31.92),
    (128, 36): (89.61, 49.85),
}


def train(service, inputs, targets, hidden, seed=0, **options):
    """The seconds from POST to end, the result, and the network as a function."""
    problem = {"kind": "madaline", "inputs": "x", "targets": "t", "hidden": [hidden], "seed": seed}
    seconds, job = service.solve(problem, {"x": inputs, "t": targets}, **options)
    assert job["state"] == "finished", job
    response = service.http.get(f"/v1/jobs/{job['id']}/solution", params={"format": "npz"})
    w = dict(np.load(io.BytesIO(response.content)))

    def network(x):
        return np.tanh(x @ w["weights_0"] + w["bias_0"]) @ w["weights_1"] + w["bias_1"]

    return seconds, job["result"], network


def recognition_seconds(service, side, hidden, actors):
    """The paper's images are not published, so these are random, each a class of its own."""
    images = np.random.default_rng(side).integers(256, size=(PATTERNS, side * side)).astype(float)
    seconds, result, network = train(service, images, np.eye(PATTERNS), hidden, actors=actors)
    assert result["status"] == "converged", result
    assert np.abs(network(images) - np.eye(PATTERNS)).max() < 1e-3
    return seconds


def timing(service):
    print(f"| inputs | hidden | 1 actor, s | {CORES} actors, s | speed-up ", end="")
    print("| paper: 1 processor, s | 2 processors, s | speed-up |\n" + "| --- " * 8 + "|")
    recognition_seconds(service, 8, 24, CORES)  # so that every actor has loaded the solver
    for (side, hidden), (alone, paired) in PAPER.items():
        runs = [
            [recognition_seconds(service, side, hidden, actors) for actors in (1, CORES)]
            for _ in range(REPEATS)
        ]
        one, many = map(median, zip(*runs, strict=True))
        print(f"| {side} x {side} | {hidden} | {one:.2f} | {many:.2f} | {one / many:.2f} ", end="")
        print(f"| {alone:.2f} | {paired:.2f} | {alone / paired:.2f} |", flush=True)


def many_patterns():
    """Enough patterns for actors to pay, and the same number of iterations for each team."""
    random = np.random.default_rng(0)
    inputs = random.standard_normal((20_000, 64))
    targets = np.sin(inputs @ random.standard_normal((64, 10)) / 8)
    with Service() as service:
        one, many = (
            train(service, inputs, targets, 36, actors=actors, max_iterations=150)[1][
                "solve_seconds"
            ]
            for actors in (1, CORES)
        )
    print(f"150 iterations on 20,000 patterns: {one:.2f} s with 1 actor, ", end="")
    print(f"{many:.2f} s with {CORES}, a speed-up of {one / many:.2f}")


def digits():
    """Five random splits, and five seeds on the harder split that keeps the set's order."""
    images, labels = load_digits(return_X_y=True)
    print("| training set | right, of the other 497 | mean | longest, s ", end="")
    print("| MLPClassifier: mean | longest, s |\n" + "| --- " * 6 + "|")
    with Service() as service:
        for name, shuffle in (("1300 at random", True), ("the first 1300", False)):
            runs = []
            for seed in range(5):
                random, count = np.random.default_rng(seed), len(labels)
                order = random.permutation(count) if shuffle else np.arange(count)
                seen, unseen = np.split(order, [1300])
                seconds, _, network = train(
                    service, images[seen], np.eye(10)[labels[seen]], 36, seed
                )
                right = np.mean(network(images[unseen]).argmax(axis=1) == labels[unseen])
                start = time.perf_counter()
                peer = MLPClassifier(
                    (36,), "tanh", solver="lbfgs", alpha=0.3, max_iter=5000, random_state=seed
                )
                with threadpool_limits(1):
                    peer.fit(images[seen] / 16, labels[seen])
                peer_seconds = time.perf_counter() - start
                runs.append(
                    (right, seconds, peer.score(images[unseen] / 16, labels[unseen]), peer_seconds)
                )
            ours, seconds, theirs, peer_seconds = np.array(runs).T
            print(f"| {name} | {ours.min():.1%} to {ours.max():.1%} | {ours.mean():.1%} ", end="")
            print(f"| {seconds.max():.1f} | {theirs.mean():.1%} | {peer_seconds.max():.1f} |")


def main():
    with Service() as service:
        timing(service)


if __name__ == "__main__":
    parts = {"timing": main, "many_patterns": many_patterns, "digits": digits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="timing")
    parts[parser.parse_args().part]()
