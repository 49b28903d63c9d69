"""A routine gives NumPy's answers in both of its forms."""

import jax
import numpy as np
import pytest

from stcluster.kernels.members import listing_of
from stcluster.kernels.routines import Random, run

pytestmark = pytest.mark.usefixtures("double_precision")


@pytest.fixture(params=["0", "1"], ids=["native", "jax"])
def each_form(request, monkeypatch):
    monkeypatch.setenv("STCLUSTER_PURE_JAX", request.param)


def on_vectors(m, x, out):
    vectors, numbers = out
    vectors[0], vectors[1] = m.log(x[0]), m.exp(x[1])
    vectors[2] = m.where(x[1] > 0, 1 / x[0], 2 - x[1])
    results = m.sum(x[1]), m.max(x[1]), m.argmax(x[1]), x[1][m.argmax(x[0])], m.sqrt(x[0, 3])
    for index, result in enumerate(results):
        numbers[index] = result


def test_arithmetic(each_form):
    rng = np.random.default_rng(0)
    a, b = x = np.array([np.exp(rng.normal(0, 100, 16)), rng.normal(0, 100, 16)])
    vectors, numbers = run(on_vectors, x, (np.zeros((3, 16)), np.zeros(5)))
    wanted = [np.log(a), np.exp(b), np.where(b > 0, 1 / a, 2 - b)]
    np.testing.assert_allclose(vectors, wanted, rtol=1e-11)
    np.testing.assert_allclose(numbers, [b.sum(), b.max(), b.argmax(), b[a.argmax()], a[3] ** 0.5])


def test_single_precision_stays_single_and_widens_in_a_sum_with_a_double(each_form):
    def routine(m, x, out):
        on_vectors(m, x, out[:2])
        out[2][0], out[2][1] = x[1] * 0.1, out[2][1] + x[1]

    rng = np.random.default_rng(0)
    a, b = x = np.float32([np.exp(rng.normal(0, 20, 16)), rng.normal(0, 20, 16)])
    blank = np.zeros((3, 16), np.float32), np.zeros(5), np.full((2, 16), 1e-9)
    vectors, numbers, wide = run(routine, x, blank)
    wanted = [np.log(a), np.exp(b), np.where(b > 0, 1 / a, 2 - b)]
    np.testing.assert_allclose(vectors, wanted, rtol=1e-6)
    np.testing.assert_allclose(numbers[:3], [b.sum(), b.max(), b.argmax()], rtol=1e-5)
    np.testing.assert_array_equal(wide, [b * np.float32(0.1), np.float64(b) + 1e-9])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-7), (np.float64, 1e-12)])
def test_log1p_keeps_the_digits_of_small_numbers(each_form, dtype, tolerance):
    def routine(m, x, out):
        out[()] = m.log1p(x[()])

    x = np.r_[np.geomspace(1e-20, 0.1, 8), np.linspace(0, 1, 8)].astype(dtype)
    np.testing.assert_allclose(run(routine, x, 0 * x), np.log1p(np.float64(x)), rtol=tolerance)


def collatz(m, start, steps):
    at = m.variable(start[()])

    @m.repeat_while(lambda: at.value != 1)
    def _():
        at.value = m.where((at.value & 1) == 1, 3 * at.value + 1, at.value >> 1)
        steps[()] += 1


def test_loops_under_vmap_leave_their_input_alone(each_form):
    zeros = jax.numpy.zeros(3, "int32")
    steps = jax.vmap(lambda *both: run(collatz, *both))(np.array([1, 6, 27]), zeros)
    assert steps.tolist() == [0, 8, 111] and not zeros.any()


def draws(m, seed, out):
    random = Random(m, seed[()])

    @m.each(0, out.shape[0])
    def _(index):
        out[index, 0], out[index, 1] = random.uniform(), random.below(7)


def test_random_numbers(each_form):
    uniform, below = np.asarray(run(draws, np.int64(0), np.zeros((70_000, 2)))).T
    assert uniform[0] == pytest.approx(0xE220A8397B1DCDAF / 2**64)  # SplitMix64's first output
    np.testing.assert_allclose(np.bincount(below.astype(int)), 10_000, rtol=0.04)


def test_members_are_listed_by_cluster(each_form):
    listing = listing_of(np.array([3, 1, 3, 3, 1], np.int32), 10 ** np.arange(5))
    assert listing.label.tolist() == [0, 1, 0, 0, 1]
    assert listing.word.tolist() == [1101, 10010, 0, 0, 0]
    for label, wanted in [(0, [0, 2, 3]), (1, [1, 4])]:
        nodes, first, count = listing.members(label)
        assert nodes[first : first + count].tolist() == wanted


def test_only_a_cpu_gets_machine_code():
    function = jax.jit(lambda start: run(collatz, start, np.int32(0)))
    assert "stcluster_" in function.lower(6).as_text()
    assert "custom_call" not in jax.export.export(function, platforms=["cuda"])(6).mlir_module()
