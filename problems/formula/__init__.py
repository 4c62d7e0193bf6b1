"""From formula text to expression graphs over index sets."""
