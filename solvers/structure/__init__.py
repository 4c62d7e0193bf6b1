"""Which terms read which variables, and how to cut a program into blocks."""
