# After `pre-commit install`, these run the project's own targets in its own environment.
default_install_hook_types: [pre-commit, pre-push]
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: make lint
        language: system
        types_or: [python, toml]
        pass_filenames: false
        stages: [pre-commit]
      - id: test-debian
        name: the tests on Debian's DOLFINx, since the compatibility module has changed
        entry: sudo make test-debian
        language: system
        files: ^dolfinx_cre/_compat\.py$
        pass_filenames: false
        stages: [pre-push]
