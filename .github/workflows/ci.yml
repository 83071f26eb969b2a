name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  # PyPI's torch for Linux brings gigabytes of CUDA, which no runner can use.
  TORCH_FOR_CPU: https://download.pytorch.org/whl/cpu

jobs:
  everything:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # pip installs the package from this clone, which must not be shallow
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: PIP_EXTRA_INDEX_URL="$TORCH_FOR_CPU" .ci/run

  other-systems:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, tests: tests }
          - { os: macos-latest, tests: tests }
          # The other tests spell paths, file names and shell commands as POSIX does.
          - os: windows-latest
            tests: tests/crystal tests/graph tests/nn tests/models tests/stability tests/searching
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
          cache: pip
      - run: pip install torch==2.13.0 --index-url "$TORCH_FOR_CPU"
      - run: pip install -e ".[test,parquet]"
      - name: Use each step from a file to a model
        run: |
          cgcnn screen docs/examples/structures -o "$RUNNER_TEMP/rows.extxyz" -o "$RUNNER_TEMP/report.html"
          cd "$RUNNER_TEMP"
          cgcnn search Mg-O --budget 20 --top 1
          cgcnn build rows.extxyz -o store.h5
          cgcnn train --db store.h5 --target band_gap --epochs 2
      - run: python -m pytest -n auto ${{ matrix.tests }}
