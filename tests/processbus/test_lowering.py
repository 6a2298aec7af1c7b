"""Our own code for a kernel's commonest operations gives what Python gives."""

import cmath
import itertools
import math
import os
import subprocess
import sys

import numpy as np
import pytest

from processbus.support.kernel import Array, Struct, array, inlined, kernel


class Inner(Struct):
    count: int
    values: Array = array(np.float32, 2, 3)


class Outer(Struct):
    flag: bool
    inners: Array = array(Inner, 2)


@kernel
def products(a, b, x, n):
    scaled = a
    scaled *= x
    return a * b, a * x, x * a, n * b, scaled, a + x, x * n, n // 2, n % 3, x**2, int(x), int(x > 0), n in (3, 4)


@kernel
def count_in_steps(step):
    count = 0
    for _ in range(0, 7, step):
        count += 1
    return count


def test_a_range_refuses_a_step_of_zero():
    assert count_in_steps(3) == len(range(0, 7, 3))
    with pytest.raises(ValueError, match="must not be zero"):
        count_in_steps(0)


@kernel
def extremes(a, b, n):
    return min(a, b), max(a, b), max(a, b, n), min((a, b))


@inlined
def _corner(table):
    return table[len(table) - 1, 2]


@kernel
def shuffle(table, row):
    table[row, 3] = table[np.uint8(1), 0] + _corner(table)
    table[0, 1] += 2.75
    return table[row, 1]


@kernel
def fill(outer):
    for number in range(len(outer.inners)):
        values = outer.inners[number].values
        outer.inners[number].count = values.size + values.shape[1]
        values[1, number] = 7 + number


@kernel
def stretches(table, row, start, stop):
    whole, part = table[row], table[row, start:stop]
    return len(whole), len(part), part.sum(), whole[:stop].sum(), whole[start:].sum(), table[:, 1][start:stop].sum()


@kernel
def _rest(values) -> Array:
    return values[1:]


@kernel
def rest_of_rest(values) -> Array:
    return _rest(_rest(values))


@kernel
def hypotenuse(a, b):
    return math.hypot(a, b)


@kernel
def quotients(a, b, x):
    return a / b, a / x, x / b, abs(a), cmath.exp(a), cmath.rect(x, b.real)


@kernel
def counted(start, stop, step):
    count = total = 0
    for value in range(start, stop, step):
        count, total = count + 1, total + value
    return count, total


@kernel
def set_on_one_path(rounds):
    total = 0
    for number in range(rounds):
        if number % 3 == 0:
            kept = number * 10
        total += kept
    return total


def test_complex_functions():
    arguments = 1 - 2j, -3 + 0.5j, 2.5
    assert quotients(*arguments) == pytest.approx(quotients.py_func(*arguments), rel=1e-14)


def test_a_complex_division_by_zero_raises_nothing():
    assert not any(map(cmath.isfinite, quotients(1 - 2j, 0j, 0.0)[:3]))


def test_ranges_count_as_python_does():
    for arguments in itertools.product(range(-5, 6), range(-5, 6), [-3, -2, -1, 1, 2, 7]):
        assert counted(*arguments) == counted.py_func(*arguments)


def test_a_variable_outlasts_the_round_that_set_it():
    assert set_on_one_path(8) == 3 * 30 + 2 * 60


def test_hypotenuse():
    assert [hypotenuse(*sides) for sides in ((3, -4.0), (math.inf, 1.0))] == [5, math.inf]


@pytest.mark.parametrize(("x", "n"), [(-2.5, -7), (3.75, 4)])
def test_arithmetic(x, n):
    assert products(1 - 2j, -3 + 0.5j, x, n) == products.py_func(1 - 2j, -3 + 0.5j, x, n)


def test_extremes_treat_nan_as_python_does():
    for a, b in itertools.product([-1.5, 4.0, math.nan, math.inf], repeat=2):
        np.testing.assert_equal(extremes(a, b, 2), extremes.py_func(a, b, 2))


@pytest.mark.parametrize("kind", [np.float64, np.int32])
@pytest.mark.parametrize("view", [np.copy, np.transpose, lambda table: table[::2, ::-1]])
def test_indices_in_any_layout(kind, view):
    ours = view(np.arange(20, dtype=kind).reshape(4, 5))
    expected = ours.copy()
    expected[1, 3] = expected[1, 0] + expected[-1, 2]
    expected[0, 1] = expected[0, 1] + 2.75
    assert shuffle(ours, 1) == expected[1, 1]
    assert ours.tolist() == expected.tolist()


def test_slices_end_where_the_array_does():
    table = np.arange(20.0).reshape(4, 5) ** 2
    for arguments in itertools.product([table], [0, 3], range(8), range(8)):
        assert stretches(*arguments) == stretches.py_func(*arguments)


def test_arrays_inside_structures():
    fill(outer := Outer.new())
    assert outer.inners["count"].tolist() == [9, 9]
    assert outer.inners["values"].tolist() == [[[0, 0, 0], [7, 0, 0]], [[0, 0, 0], [0, 8, 0]]]


def test_a_view_that_python_is_given_keeps_its_array_alive():
    views = [rest_of_rest(np.full(1000, float(number))) for number in range(50)]
    assert [view.tolist() for view in views] == [[number] * 998 for number in range(50)]


@pytest.mark.parametrize("access", ["table[at]", "len(table[at:])", "inner(table, at)"])
def test_with_bounds_checks_nothing_counts_from_the_end(access, tmp_path):
    (tmp_path / "reads.py").write_text(
        "import numpy\nfrom processbus.support.kernel import kernel\n"
        "@kernel\ndef inner(table, at):\n    return table[at]\n"
        f"@kernel\ndef read(table, at):\n    return {access}\n"
        "print(int(read(numpy.ones(2), 1)))\nread(numpy.ones(2), -1)\n"
    )
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    done = subprocess.run([sys.executable, tmp_path / "reads.py"], env=checked, capture_output=True, text=True)
    assert (done.stdout, done.stderr.splitlines()[-1].split(":")[0]) == ("1\n", "IndexError")
