"""A material's matrix in the constants that an engineer knows."""

import numpy as np

from .._problem.strains import strain_basis

_SAME = 1e-5
# The rows of `strain_basis` in the order xx, yy, zz, yz, xz, xy.
_VOIGT = {2: [0, 2, 1], 3: [0, 2, 5, 4, 3, 1]}


def _matrix(entries: np.ndarray) -> str:
    cleaned = np.where(np.abs(entries) < 1e-9 * np.abs(entries).max(), 0, entries)
    return "\n".join("[" + ", ".join(f"{x:.5g}" for x in row) + "]" for row in cleaned)


def _poisson(lame: float, shear: float) -> float:
    return lame / (2 * (lame + shear))


def _constants(shear: float, poisson: float) -> str:
    return f"E = {2 * shear * (1 + poisson):.5g}, ν = {round(poisson, 9) + 0.0:.5g}"


def name_material(matrix: np.ndarray, dim: int, components: int) -> str:
    """Describe a material, in one line or several, from its matrix in the strain basis."""
    size = np.abs(matrix).max()
    if components == 1:
        if np.abs(matrix - matrix[0, 0] * np.eye(dim)).max() <= _SAME * size:
            return f"conductivity {matrix[0, 0]:.5g}"
        return f"conductivity\n{_matrix(matrix)}"

    trace = np.einsum("sii->s", strain_basis(dim, dim))
    lame, shear = float(matrix[0, 2]), float(matrix[1, 1]) / 2
    isotropic = lame * np.outer(trace, trace) + 2 * shear * np.eye(len(trace))
    if np.abs(matrix - isotropic).max() > _SAME * shear:
        factors, order = np.where(trace, 1, np.sqrt(0.5)), _VOIGT[dim]
        voigt = (matrix * np.outer(factors, factors))[np.ix_(order, order)]
        names = "xx, yy, xy" if dim == 2 else "xx, yy, zz, yz, xz, xy"
        return f"anisotropic; Voigt stiffness for {names}\n{_matrix(voigt)}"
    if dim == 3:
        return _constants(shear, _poisson(lame, shear))
    # A 2D form does not tell which of the two was meant, but a solid has -1 < ν ≤ 1/2.
    readings = {"stress": lame / (lame + 2 * shear), "strain": _poisson(lame, shear)}
    return ", or\n".join(
        f"{_constants(shear, poisson)} in plane {name}"
        for name, poisson in readings.items()
        if -1 < poisson <= 0.5 + 1e-9
    )
