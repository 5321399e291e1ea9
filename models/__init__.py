"""The built-in bundles."""
