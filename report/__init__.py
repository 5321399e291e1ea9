"""Volumes, quality checks, metrics and the files that present them."""
