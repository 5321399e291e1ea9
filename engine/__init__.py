"""Running a bundle's networks on a CPU or a GPU, and fusing their answers."""
