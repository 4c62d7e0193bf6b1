"""Madaline training."""
