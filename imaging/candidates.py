"""Moved to resample.py."""

from .resample import resample_candidates  # noqa: F401
