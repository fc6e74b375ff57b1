name: Build

on:
  push:
    branches: [main]
    tags: ['v*']
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - if: matrix.runner == 'ubuntu-24.04'
        run: .ci/run
      - if: matrix.runner != 'ubuntu-24.04'
        run: npm test

  pack:
    runs-on: ubuntu-24.04
    # The libtorch addon that the main tarball carries then loads wherever glibc 2.28 does.
    container: quay.io/pypa/manylinux_2_28_x86_64
    timeout-minutes: 60
    env:
      PYTHON: /opt/python/cp311-cp311/bin/python
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - run: npm run pack:runtime -- --pack-destination tarballs
      - run: npm pack --pack-destination tarballs
      - uses: actions/upload-artifact@v4
        with:
          name: tarballs
          path: tarballs

  serve:
    needs: pack
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel, windows-2025]
        node: [20, latest]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 10
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: ${{ matrix.node }}
      - uses: actions/download-artifact@v4
        with:
          name: tarballs
      - run: node scripts/check-runtime.js sparsetorch-runtime-*.tgz

  serve-on-alpine:
    needs: pack
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          name: tarballs
      - run: docker run --rm -v "$PWD:/project" -w /project node:22-alpine node scripts/check-runtime.js sparsetorch-runtime-*.tgz

  release:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: [test, serve, serve-on-alpine]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: tarballs
      - run: gh release create "$GITHUB_REF_NAME" ./*.tgz --draft --repo "$GITHUB_REPOSITORY" --title "$GITHUB_REF_NAME"
        env:
          GH_TOKEN: ${{ github.token }}
