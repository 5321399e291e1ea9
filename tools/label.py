"""Copy ``docker/openrecon.json`` into the Dockerfile's label: ``python -m tools.label``.

Open Recon reads the JSON from the label in base64, and a Dockerfile cannot compute a label.
"""

from __future__ import annotations

import base64
import json
import re

from .compile import ROOT

LABEL = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"


def main() -> None:
    description = json.loads((ROOT / "docker/openrecon.json").read_bytes())
    encoded = base64.b64encode(json.dumps(description, separators=(",", ":")).encode()).decode()
    dockerfile = ROOT / "Dockerfile"
    text = re.sub(f"{re.escape(LABEL)}=.*", f'{LABEL}="{encoded}"', dockerfile.read_text())
    dockerfile.write_text(text, newline="\n")


if __name__ == "__main__":
    main()
