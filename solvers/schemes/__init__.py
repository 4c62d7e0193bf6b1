"""The papers' schemes for minimising a smooth model block by block."""
