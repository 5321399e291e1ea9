"""Running a bundle on a CPU."""
