"""All that touches Ray: starting it, the pool of workers and the running of a job.

Ray reads the settings below as it is imported, so they are made here, ahead of every module of
this package.
"""

import os

os.environ.update(
    # Despite its name, this binds Ray to loopback on Linux too.
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    # Otherwise a stray call after the shutdown starts a new Ray, with none of the precautions.
    RAY_ENABLE_AUTO_CONNECT="0",
    RAY_USAGE_STATS_ENABLED="0",
    # Under `uv run`, Ray would upload the working directory.
    RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
    # Otherwise an ordinary SIGTERM prints a C++ stack trace.
    RAY_DISABLE_FAILURE_SIGNAL_HANDLER="1",
    # Messages to a dead worker fail unread; its death is reported once, as a WorkerError.
    RAY_IGNORE_UNHANDLED_ERRORS="1",
)
# Only a cluster that has no tokens needs this turned off.
os.environ.setdefault("RAY_AUTH_MODE", "token")
