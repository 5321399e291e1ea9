"""Choosing and checking a precision."""
