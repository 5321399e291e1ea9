import base64
import json
import re
import shlex
from importlib import metadata
from pathlib import Path

import slantrt
from slantrt.cli.arguments import parser

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "Dockerfile").read_text()


def test_the_open_recon_label_is_its_json_file_and_versions_agree():
    (encoded,) = re.findall(r'openrecon\.metadata:1\.1\.0="(.*)"', DOCKERFILE)
    assert base64.b64decode(encoded) == (ROOT / "docker/openrecon.json").read_bytes()
    label = json.loads(base64.b64decode(encoded))
    assert label["general"]["version"] == slantrt.__version__ == metadata.version("slantrt")
    assert label["reconstruction"]["port"] == parser().parse_args(["serve"]).port


def test_every_documented_command_parses():
    commands = [
        [a for a in json.loads(c) if a != "slantrt"] for c in re.findall(r"CMD (.*)", DOCKERFILE)
    ]
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        text = page.read_text().replace("\\\n", " ")
        pattern = r"(?:^|`|/)slantrt ((?:run|build|batch|calibrate|compare) [^`#>\n]+)"
        commands += map(shlex.split, re.findall(pattern, text, re.MULTILINE))
    assert len(commands) > 20
    for command in commands:
        assert parser().parse_args(command).command == command[0]
