"""Scripts that build, package and document slantrt. They are not installed."""
