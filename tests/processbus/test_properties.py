"""Seeded properties of the parsers, and a short run of the fuzzer."""

import os
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from processbus import goose, sv
from processbus.ethernet import Header
from tests import fuzz
from tests.processbus.test_codecs import decoded
from tests.support import ROOT, run

HEADERS = st.builds(
    Header,
    st.integers(0, 2**48 - 1),
    st.integers(0, 2**48 - 1),
    st.integers(0, 0xFFFF),
    st.none() | st.integers(0, 4094),
)
LEAVES = (
    st.booleans()
    | st.integers(-(2**31), 2**32)
    | st.floats(width=32, allow_nan=False)
    | st.builds(goose.Bits.quality, st.booleans())
)
VALUES = st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3).map(tuple), max_leaves=6)


@given(HEADERS, st.text(max_size=30), st.integers(1, 8), st.integers(1, 16), st.integers(0, 2**32))
def test_sv_round_trip(header, sv_id, asdus, channels, seed):
    values = np.random.default_rng(seed).integers(-(2**31), 2**31, (asdus, channels))
    (row,) = sv.Encoder(header, sv_id, 1, asdus).encode(np.arange(asdus), values)
    assert decoded(row.tobytes()) == [(sv_id.encode(), n, [(value, 0) for value in values[n]]) for n in range(asdus)]


@given(HEADERS, st.lists(VALUES, max_size=40), st.integers(0, 2**32 - 1))
def test_goose_round_trip(header, values, st_num):
    message = goose.Goose(header, "ref", "set", tuple(values), st_num=st_num)
    assert goose.decode(goose.encode(message)) == message


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_parsers_survive_mutation(target):
    assert fuzz.fuzz(target, seed=1, rounds=300) == 300


@pytest.mark.slow
def test_no_kernel_reads_outside_its_arrays(tmp_path):
    done = run(
        sys.executable,
        "-m",
        "tests.fuzz",
        5,
        cwd=ROOT,
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)},
    )
    assert done.stdout.count("no failure") == len(fuzz.TARGETS)
