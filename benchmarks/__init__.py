"""Timings of partita beside its peers. Run them with nothing else on the machine."""
