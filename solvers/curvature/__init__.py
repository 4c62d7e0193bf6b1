"""Exact sparse Hessians of a program, and what they cost."""
