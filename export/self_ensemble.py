"""Moved to families/self_ensemble.py."""

from .families.self_ensemble import CODE, Residual, SelfEnsembleUNet  # noqa: F401
