"""Small random jobs of every class whose answers are known, and a crowd that sends them."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from math import isclose


def _valley(a):
    variables = {"x": {"start": -1}, "y": {}}
    problem = {"variables": variables, "minimize": f"100*(y - x**2)**2 + (x - {a})**2 + {a}"}
    return problem, {}, "converged", a


def _chain(a):
    objective = f"sum((x[i] - x[i-1])**2 + (x[i] - {a})**2 for i in range(1, 2000)) + {a}"
    problem = {"variables": {"x": {"shape": 2000}}, "minimize": objective}
    return problem, {"actors": 2, "method": "async"}, "converged", a


def _plan(a):
    variables = {"x": {"lower": 0}, "y": {"lower": 0}}
    rows = [f"x + y <= {a}", f"x <= {a / 2}"]
    return {"variables": variables, "maximize": "3*x + y", "subject_to": rows}, {}, "optimal", 2 * a


def _conflict(a):
    rows = [f"x >= {3 * a}", f"x <= {a}"]
    return {"variables": {"x": {}}, "minimize": "x", "subject_to": rows}, {}, "repaired", 2 * a


def _rectangle(a):
    variables = {"x": {"lower": 0}, "y": {"lower": 0}}
    problem = {"variables": variables, "maximize": "x*y", "subject_to": [f"x + y <= {2 * a}"]}
    return problem, {}, "optimal", a * a


def _bad_index(a):
    objective = f"sum((x[i + 1] - {a})**2 for i in range(3))"
    return {"variables": {"x": {"shape": 3}}, "minimize": objective}, {}, "failed", None


def run_crowd(http, clients, jobs, cancelled):
    """Each job is checked against its answer. Returns how many ended with each status."""

    def send(seed):
        chance = random.Random(seed)
        make = chance.choice([_valley, _chain, _plan, _conflict, _rectangle, _bad_index])
        problem, options, expected, objective = make(chance.uniform(1, 3))
        answer = http.post("/v1/jobs", json={"problem": problem, "options": options})
        path = answer.raise_for_status().headers["Location"]
        if is_cancelled := chance.random() < cancelled:
            http.get(path, params={"wait": chance.uniform(0, 2)})
            http.post(f"{path}/cancel").raise_for_status()
        job = http.get(path, params={"wait": 80}).json()
        status = job["result"]["status"] if job["result"] else job["state"]
        if not (is_cancelled and status == "cancelled"):
            assert status == expected, job
            assert not objective or isclose(job["result"]["objective"], objective, rel_tol=1e-4)
        return status

    with ThreadPoolExecutor(clients) as threads:
        return Counter(threads.map(send, range(jobs)))
