"""Time jobs on a real `partita serve`, from POST to end."""

import io
import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import median

import httpx
import numpy as np
import psutil

from benchmarks.peers import TOLERANCE


class Service:
    """A new one has compiled no model, so its first job pays for the compiling."""

    def __enter__(self):
        self._exit = ExitStack()
        folder = self._exit.enter_context(tempfile.TemporaryDirectory())
        program = Path(sys.executable).with_name("partita")
        command = [program, "serve", "--port", "0", "--data-dir", folder]
        self._process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        self._exit.enter_context(self._process)
        self._exit.callback(self._process.terminate)
        url = self._process.stdout.readline().split()[-1].decode()
        self.http = self._exit.enter_context(
            httpx.Client(base_url=url, timeout=600, trust_env=False)
        )
        while self.http.get("/readyz").status_code != 200:
            time.sleep(0.1)
        time.sleep(0.5)
        return self

    def __exit__(self, *_):
        self._exit.close()

    def solve(self, model, data=None, **options):
        """The seconds from POST to end, and the job."""
        if data:
            archive = io.BytesIO()
            np.savez(archive, **data)
            files = {
                "file": ("model.json", json.dumps(model)),
                "data": ("data.npz", archive),
            }
            request = self.http.build_request(
                "POST", "/v1/jobs/upload", files=files, data={"options": json.dumps(options)}
            )
        else:
            body = {"problem": model, "options": options}
            request = self.http.build_request("POST", "/v1/jobs", json=body)
        start = time.perf_counter()
        job = self.http.send(request).raise_for_status().json()
        while job["state"] in ("queued", "running"):
            job = self.http.get(f"/v1/jobs/{job['id']}", params={"wait": 60}).json()
        return time.perf_counter() - start, job

    def point(self, job):
        response = self.http.get(f"/v1/jobs/{job['id']}/solution", params={"format": "npz"})
        return np.concatenate([x.ravel() for x in np.load(io.BytesIO(response.content)).values()])

    def memory(self):
        """Bytes over all the service's processes, with shared pages counted once."""
        root, total = psutil.Process(self._process.pid), 0
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.Error):
                usage = process.memory_full_info()
                total += getattr(usage, "pss", usage.rss)
        return total

    @contextmanager
    def sampling_memory(self):
        samples, done = [], threading.Event()

        def sample():
            while not done.wait(0.02):
                samples.append(self.memory())

        sampler = threading.Thread(target=sample)
        sampler.start()
        try:
            yield samples
        finally:
            done.set()
            sampler.join()


def timed_once(case, **options):
    """On a new service. The answer is checked with the case's own gradient."""
    with Service() as service:
        seconds, job = service.solve(case.model, case.data, tolerance=TOLERANCE, **options)
        assert job["state"] == "finished", job
        residual = case.residual(service.point(job))
    assert residual <= 1.001 * TOLERANCE, (residual, job["result"])
    return seconds


def timed(case, repeats, **options):
    return median(timed_once(case, **options) for _ in range(repeats))
