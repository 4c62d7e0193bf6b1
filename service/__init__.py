"""The life of a job: queue, run, store."""
