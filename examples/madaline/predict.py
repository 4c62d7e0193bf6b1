"""Train a Madaline on a running service, then predict with it: python predict.py [URL]"""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import partita


def predict(
    variables: Mapping[str, Any], inputs: Any, activation: Callable[[Any], Any] = np.tanh
) -> Any:
    """For a sigmoid network, pass scipy.special.expit."""
    h = np.asarray(inputs)
    for k in range(len(variables) // 2):
        h = (activation(h) if k else h) @ variables[f"weights_{k}"] + variables[f"bias_{k}"]
    return h


if __name__ == "__main__":
    with partita.Client(sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8000") as client:
        trained = client.solution(client.wait(client.submit(Path(__file__).with_name("sine.json"))))
    unseen = [[0.6], [2.1], [4.9]]
    for (x,), (y,) in zip(unseen, predict(trained.variables, unseen), strict=True):
        print(f"sin({x}) is about {y:.3f}")
