name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { fenicsx: conda, mpi: mpich }
          - { fenicsx: conda, mpi: openmpi }
          - { fenicsx: wheel, mpi: mpich }
          - { fenicsx: wheel, mpi: mpich, only: lowest }
          - { fenicsx: conda, mpi: mpich, only: test-all }
    env:
      FENICSX: ${{ matrix.fenicsx }}
      CONDA_MPI: ${{ matrix.mpi }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      # The runner comes with conda.
      - run: CONDA_EXE="$CONDA/bin/conda" bash .ci/run ${{ matrix.only }}
