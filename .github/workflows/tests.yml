name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", targets: oldest }
          - { python: "3.11", targets: lint checked sanitize docs }
          - { python: "3.12", targets: test install-test }
          - { python: "3.15", targets: test }
          - { python: "3.14t", targets: threads }
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.targets }}
