# Install with: .venv/bin/pre-commit install
# The hooks use the tools in .venv, which tests/run makes, so they always agree with .ci/run.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, markdown]
      - id: open-recon-label
        name: Open Recon label
        entry: .venv/bin/python -m tools.label
        language: system
        files: ^(Dockerfile|docker/openrecon\.json)$
        pass_filenames: false
