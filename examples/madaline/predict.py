"""Train a Madaline on a running service, then predict with it: python predict.py [URL]"""

import json
import sys
from pathlib import Path

import httpx
import numpy as np


def train(url, problem):
    with httpx.Client(base_url=url, timeout=90) as http:
        job = http.post("/v1/jobs", json=problem).raise_for_status().json()
        while job["state"] in ("queued", "running"):
            job = http.get(f"/v1/jobs/{job['id']}", params={"wait": 60}).json()
        return http.get(f"/v1/jobs/{job['id']}/solution").raise_for_status().json()["variables"]


def predict(variables, inputs, activation=np.tanh):
    """For a sigmoid network, pass scipy.special.expit."""
    h = np.asarray(inputs)
    for k in range(len(variables) // 2):
        h = (activation(h) if k else h) @ variables[f"weights_{k}"] + variables[f"bias_{k}"]
    return h


if __name__ == "__main__":
    url = sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8000"
    variables = train(url, json.loads(Path(__file__).with_name("sine.json").read_text()))
    unseen = [[0.6], [2.1], [4.9]]
    for (x,), (y,) in zip(unseen, predict(variables, unseen), strict=True):
        print(f"sin({x}) is about {y:.3f}")
