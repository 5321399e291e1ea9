"""Moved to families/slant.py."""

from .families.slant import export_slant, source_module  # noqa: F401
