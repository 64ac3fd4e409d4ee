"""The kernels for many small matrices, against NumPy's LAPACK."""

import numpy as np
import pytest

from dolfinx_cre._kernels.small import eigenpairs, extreme_eigenvalue, fold, inverse_roots

pytestmark = pytest.mark.serial


def symmetric(size, seed=0):
    """Indefinite, with repeated, vanishing and widely spread eigenvalues, in any units."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(203, size, size)))[0]
    values = rng.choice([-1, 0, 1, 1, 1 + 1e-9, 1e-13, 0.3], (203, size))
    values *= 10.0 ** rng.choice([-170, -20, 0, 11, 170], (203, 1))
    axes[:20] = np.eye(size)
    matrices = axes * values[:, None] @ axes.swapaxes(1, 2)
    return (matrices + matrices.swapaxes(1, 2)) / 2


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_eigenvalues_are_right_to_round_off(size):
    matrices = symmetric(size)
    expected = np.linalg.eigvalsh(matrices)
    noise = 1e-14 * np.abs(expected).max(axis=1)
    assert (abs(extreme_eigenvalue(np.minimum, matrices) - expected[:, 0]) <= noise).all()
    assert (abs(extreme_eigenvalue(np.maximum, matrices) - expected[:, -1]) <= noise).all()
    values, vectors = eigenpairs(matrices)
    rebuilt = vectors * values[:, None] @ vectors.swapaxes(1, 2)
    assert (np.abs(rebuilt - matrices).max(axis=(1, 2)) <= noise).all()
    assert np.allclose(vectors @ vectors.swapaxes(1, 2), np.eye(size), rtol=0, atol=1e-14)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_entry_that_is_no_number_spoils_its_own_matrix_alone(bad):
    matrices = np.tile([[2.0, 1.0], [1.0, 2.0]], (5, 1, 1))
    matrices[3, 0, 1] = matrices[3, 1, 0] = bad
    least = extreme_eigenvalue(np.minimum, matrices)
    assert least == pytest.approx([1, 1, 1, np.nan, 1], nan_ok=True)


@pytest.mark.parametrize("size", [1, 3, 6])
def test_inverse_roots_tell_definite_matrices(size):
    factors = np.random.default_rng(1).normal(size=(50, size, size + 1))
    matrices = factors @ factors.swapaxes(1, 2)
    roots, least = inverse_roots(matrices), np.linalg.eigvalsh(matrices)[:, 0]
    assert np.allclose(roots.swapaxes(1, 2) @ matrices @ roots, np.eye(size), rtol=0, atol=1e-11)
    assert np.isfinite(inverse_roots(matrices, 0.999 * least)).all()
    assert not np.isfinite(inverse_roots(matrices, 1.001 * least)[:, -1, -1]).any()


@pytest.mark.parametrize("shape", [(7, 3, 2), (0, 3, 2), (4, 1, 20)])
def test_folding_is_reducing(shape):
    values = np.random.default_rng(2).normal(size=shape)
    given = values.copy()
    assert np.array_equal(fold(np.maximum, values, 1, 2), values.max(axis=(1, 2)))
    assert np.allclose(fold(np.add, values, 1), values.sum(axis=1))
    assert np.array_equal(values, given)
