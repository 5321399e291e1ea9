"""Servers that take scans from a scanner console or a PACS."""
