name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  nox:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        sessions: [tests slow]
        include:
          - {os: ubuntu-latest, sessions: lint types docs mpi}
          - {os: ubuntu-latest, sessions: released}
          - {os: ubuntu-latest, sessions: hostcupy}
          - {os: ubuntu-latest, sessions: torch}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # The released tests come from history.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install nox uv
      - run: python -m nox -s ${{ matrix.sessions }}
