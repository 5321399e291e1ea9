"""From checkpoints to ONNX graphs. The only installed code that imports torch."""
