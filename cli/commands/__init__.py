"""One module for each command.

A module's docstring is the command's help line. It defines ``add_arguments(parser)``, and
``execute(args, display)``, which returns the exit code. ``execute`` imports what it needs
itself, so that the command line starts quickly.
"""
