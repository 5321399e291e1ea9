"""The public classes and functions: `Segmenter`, `Result` and `build`."""
