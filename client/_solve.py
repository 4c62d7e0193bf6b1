"""`partita solve`: check the files, run the job through a service, report."""

import io
import json
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from partita._connection import Connection, Json, NamedBytes, connect
from partita._display import progress_display, summary
from partita._errors import EXIT_STATUSES, NOT_SOLVED, CommandError
from partita._private_service import private_service
from partita.problems.errors import InputError
from partita.problems.reading import Inputs, check_request, format_of


def gather_options(assignments: Sequence[str], **flags: Any) -> Json:
    options = {name: value for name, value in flags.items() if value is not None}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        name = name.replace("-", "_")
        if not equals:
            raise CommandError("invalid_field", f"write NAME=VALUE, not '{assignment}'", "--option")
        if name in options:
            raise CommandError("invalid_field", f"'{name}' is given twice", "--option")
        try:
            options[name] = json.loads(text)
        except ValueError:
            options[name] = text
    return options


def solve(
    file: Path,
    data: Sequence[Path],
    structure: Path | None,
    options: Json,
    server: str | None,
    output: Path | None,
    as_json: bool,
) -> int:
    """Returns the exit status."""
    paths = [("file", file), *(("data", path) for path in data)]
    paths += [("structure", structure)] if structure else []
    if output:
        _check_output(output, [path for _, path in paths])
    parts = [(part, (path.name, _read(path))) for part, path in paths]
    with ExitStack() as stack:
        if server is None:
            _check_before_starting(parts, options)
            print("starting a private service", file=sys.stderr)
            url, api_key = stack.enter_context(private_service())
        else:
            url, api_key = server, os.environ.get("PARTITA_API_KEY", "")
        service = stack.enter_context(connect(url, api_key))
        job = _follow(service, service.submit(parts, options))
        if output:
            _save(service, job["id"], output)
        return _report(service, job, as_json)


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as fault:
        raise CommandError("invalid_file", f"cannot read it: {fault.strerror}", str(path)) from None


def _check_output(output: Path, inputs: Sequence[Path]) -> None:
    if output.suffix.lower() not in (".json", ".npz", ".csv"):
        cause = "the name must end in .json, .npz or .csv"
    elif output.resolve() in map(Path.resolve, inputs):
        cause = "it is one of the input files"
    elif not _is_writable(output):
        cause = "it cannot be written; check that its folder exists and is writable"
    else:
        return
    raise CommandError("invalid_file", cause, f"--output {output}")


def _is_writable(path: Path) -> bool:
    try:
        return not path.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)
    except OSError:
        return False


def _check_before_starting(parts: Sequence[tuple[str, NamedBytes]], options: Json) -> None:
    """The service would say the same, but only after the seconds that Ray takes to start."""
    file_name, problem = parts[0][1]
    data_files = [file for part, file in parts if part == "data"]
    structure = next((content for part, (_, content) in parts if part == "structure"), None)
    try:
        inputs = Inputs(problem, data_files, format_of(file_name), structure)
        check_request(inputs, json.dumps(options).encode())
    except InputError as error:
        raise CommandError(error.code, error.message, error.where) from None


def _follow(service: Connection, job_id: str) -> Json:
    """Show progress until the job ends. One Ctrl-C cancels it; a second gives up waiting."""
    try:
        with progress_display() as show:
            for kind, content in service.events(job_id):
                if kind == "end":
                    return content
                show(content)
    except KeyboardInterrupt:
        print("cancelling", file=sys.stderr)
        return service.cancel(job_id)
    raise CommandError("service_unavailable", f"the service stopped before job {job_id} ended")


def _save(service: Connection, job_id: str, output: Path) -> None:
    content = service.solution(job_id, output.suffix[1:].lower())
    if content is None:
        print(f"the job has no point, so {output} was not written", file=sys.stderr)
        return
    try:
        output.write_bytes(content)
    except OSError as fault:
        raise CommandError("invalid_file", str(fault.strerror), f"--output {output}") from None


def _report(service: Connection, job: Json, as_json: bool) -> int:
    if as_json:
        print(json.dumps(job, indent=2), flush=True)
    if fault := job["error"]:
        error = CommandError(fault["code"], fault["message"], fault["where"])
        print(f"error: {error}", file=sys.stderr)
        return error.exit_status
    if not as_json:
        archive = service.solution(job["id"], "npz")
        print(summary(job, dict(np.load(io.BytesIO(archive))) if archive else None), flush=True)
    return EXIT_STATUSES.get(job["result"]["status"], NOT_SOLVED) if job["result"] else NOT_SOLVED
