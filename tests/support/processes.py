"""The command line in a process of its own."""

import os
import subprocess
import sys


def command(*arguments, before=""):
    """The command that runs ``slantrt ARGUMENTS``. ``before`` is Python code that runs first."""
    return [sys.executable, "-B", "-c", f"{before}\nimport slantrt.__main__", *map(str, arguments)]


def run(*arguments, before="", **options):
    return subprocess.run(
        command(*arguments, before=before), capture_output=True, text=True, **options
    )


def peak_megabytes(*arguments):
    """The peak resident memory of a command, which must succeed.

    The child reports it itself, because ``getrusage`` would count the parent's memory too.
    """
    report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
    done = run(*arguments, before=report, env=os.environ)
    assert done.returncode == 0, done.stderr
    return int(done.stdout.split("VmHWM:")[1].split()[0]) / 1000
