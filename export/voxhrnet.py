"""Moved to families/voxhrnet.py."""

from .families.voxhrnet import export_voxhrnet  # noqa: F401
