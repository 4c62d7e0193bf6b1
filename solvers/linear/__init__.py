"""Linear programs: Newton's method on block-angular structure, and repair."""
