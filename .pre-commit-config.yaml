# The checks of .ci/run that take seconds. They use the tools of the active environment: pip install -e ".[all,dev]"
repos:
  - repo: local
    hooks:
      - { id: ruff, name: ruff, entry: ruff check --fix, language: system, types: [python] }
      - { id: format, name: ruff format, entry: ruff format, language: system, types: [python] }
      - { id: mypy, name: mypy, entry: mypy, language: system, files: ^dcopt/, pass_filenames: false }
      - { id: layers, name: layers, entry: lint-imports, language: system, files: ^dcopt/, pass_filenames: false }
