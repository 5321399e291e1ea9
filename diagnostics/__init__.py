"""Reports on an installation or a bundle, for the person who has to make it work."""
