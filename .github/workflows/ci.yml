name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

# A hosted runner has 14 GB of disk, which holds one CUDA build of PyTorch and no copy in pip's cache.
env:
  PIP_NO_CACHE_DIR: "1"

jobs:
  release-check:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: >-
          apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium clang
          default-jdk-headless g++-aarch64-linux-gnu qemu-user systemd
      - name: Give .venv the CPU build of PyTorch
        run: >-
          python3 -m venv .venv &&
          .venv/bin/pip install torch==2.13.0 --index-url https://download.pytorch.org/whl/cpu
      - run: make release-check SKIP=gpu-rehearsal

  gpu-rehearsal:
    runs-on: ubuntu-latest
    container: python:3.12-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: make gpu-rehearsal
