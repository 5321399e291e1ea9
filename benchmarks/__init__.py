"""Measurements behind docs/performance.md and docs/models.md. Not installed."""
