"""The recipe for the built-in models. Not installed."""
