"""Symmetric linear systems, in one process or spread over a team."""
