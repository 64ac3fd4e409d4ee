"""A recipe's finite element solution, and what is known of its error without the package.

A manufactured case knows its error and output. Any other has a proven floor under its error:
|R(w)| / ‖w‖ for a conforming w of higher degree, however badly w was solved for. Its ceiling, and
its output's range, rest on a margin instead: see `_TAIL`.
"""

from dataclasses import dataclass

import numpy as np
from galerkin import Integrator, Solver, Space, box_coordinates, with_gradient
from themes import Point, Reaction

# If the energy that degree q misses falls like q^(-4α), it is under q / (4α) times the gain of the
# step to q. The strongest singularities of these supports and shapes have α of about 1/4, and q is
# at most 7, so this leaves a factor of four. Contrast brings α near 0, and stretched or nearly
# incompressible cells lock, so those cases get no ceiling.
_TAIL = 30
# What the truth's own quadrature may be off by, as a share.
_QUADRATURE = 1e-6


@dataclass
class Truth:
    """Ranges that hold the error and the output, round-off included.

    Attributes:
        error: the best value, or NaN if round-off could account for a thousandth of it.
    """

    error: float
    least_error: float
    most_error: float
    least_output: float = -np.inf
    most_output: float = np.inf


class Solution:
    """The dofs of uh, as the recipe says to compute them, and the Dirichlet data in its space.

    Attributes:
        imposed: `dofs` with the Dirichlet data met exactly.
        round_off: the energy norm of what rounding the data and the mesh's points can do.
    """

    def __init__(self, recipe, msh):
        self.recipe, self.msh = recipe, msh
        self.precision = 1e-12 + 1e-14 * (1 + recipe.grid.distance) * recipe.grid.stretch
        self.space = space = Space(recipe, msh, recipe.degree)
        self.solver = Solver(recipe, space)
        parts = recipe.support_values(box_coordinates(recipe.grid, space.offsets), np)
        self.data = np.stack([np.broadcast_to(x, len(space.offsets)) for x in parts], axis=1)

        # The length of a stretched, curved side is nearly singular, and in 2D a fine rule is cheap.
        is_steep = recipe.grid.dim == 2 and recipe.grid.order == 2 and recipe.grid.stretch > 1
        integrator = Integrator(recipe, 2 * recipe.degree + (80 if is_steep else 8))
        load, self.dofs = integrator.load(), self.data * space.held
        is_direct = recipe.solve != "unconverged"
        # Further rounds make up for the matrix's cheaper quadrature.
        for _ in range(3 if is_direct else 1):
            residual = load - integrator.action(integrator.field(space, self.dofs))
            vector = integrator.vector(space, residual)
            self.dofs += self.solver.solve(vector, None if is_direct else recipe.iterations)
        # Loads count too: one that lies on a support leaves uh and its error at pure round-off.
        forces = integrator.vector(space, load)
        squares = self.solver.diagonal * self.dofs**2 + forces**2 / self.solver.diagonal
        self.round_off = self.precision * np.sqrt(squares.sum())
        noise = np.random.default_rng(recipe.seed).uniform(-1, 1, space.shape)
        noise *= np.abs(self.dofs).max()
        self.imposed = self.dofs
        if recipe.solve == "noisy":
            self.imposed = self.dofs = self.dofs + recipe.noise * noise * ~space.held
        if recipe.solve == "off the bcs":
            self.dofs = self.dofs + min(recipe.noise, 1e-5) * noise * space.held


def _enriched(solution, integrator, degree, forms):
    """For each linear form, its Galerkin field in a degree, and the norm that this proves."""
    space = Space(solution.recipe, solution.msh, degree)
    solver, found = Solver(solution.recipe, space), []
    for form in forms:
        dofs = solver.solve(integrator.vector(space, form))
        left = form - integrator.action(integrator.field(space, dofs))
        field = integrator.field(space, dofs + solver.solve(integrator.vector(space, left)))
        norm = integrator.norm(field)
        found.append((field, abs(form(field)) / norm if norm else 0.0))
    return found


def _linear_output(solution, integrator):
    """The output as a linear form, its constant, and the constant's size if nothing cancelled."""
    recipe, request = solution.recipe, solution.recipe.request
    if isinstance(request, Reaction):
        # This space holds the rotations of curved cells too.
        space = Space(recipe, solution.msh, max(recipe.degree, recipe.grid.order))
        if request.about is None:
            motion = np.eye(recipe.components)[request.component or 0]
        else:
            arms = np.pad(space.offsets - request.about, [(0, 0), (0, 3 - recipe.grid.dim)])
            motion = np.cross(np.eye(3)[request.component], arms)[:, : recipe.grid.dim]
        lifting, load = (
            integrator.field(space, motion * space.held_by(request.supports)),
            integrator.load(),
        )
        return integrator.action(lifting), -load(lifting), abs(load)(abs(lifting))
    if isinstance(request, str):
        return integrator.action(integrator.sampled(lambda x: recipe.adjoint(x, np))), 0.0, 0.0
    return integrator.linear_form([recipe.output]), 0.0, 0.0


def _point_value(recipe, integrator):
    """The measure of the exact field at the point, and the largest size of that field."""
    request, grid = recipe.request, recipe.grid
    offsets = np.vstack([request.offset, grid.points - grid.origin])
    field, gradients = with_gradient(grid, lambda x: recipe.exact(x, np, None), offsets)
    if request.is_stress:
        field = recipe.stiffness * np.tensordot(gradients, integrator.tensor)
    size, field, component = np.abs(field).max(), field[0].squeeze(), request.component
    if isinstance(component, str):
        field = np.pad(field, (0, 3 - grid.dim))
        principal = np.linalg.eigvalsh(field)
        mises = np.sqrt(1.5) * np.linalg.norm(principal - principal.mean())
        return mises if component == "von_mises" else principal[-1], size
    if component is None:
        return np.linalg.norm(field) if field.ndim else float(field), size
    return field[component], size


def find_truth(solution, effort=0):
    """`effort` raises the degree of the richer space, and that of the quadrature."""
    recipe, space = solution.recipe, solution.space
    degree = recipe.degree + 2 + effort
    integrator = Integrator(recipe, 2 * degree + 8 + 2 * effort)
    uh = integrator.field(space, solution.dofs)
    output, constant, gross_constant = _linear_output(solution, integrator)
    noise = solution.round_off
    if recipe.is_manufactured:
        best = integrator.exact
        least = most = integrator.norm(best - uh)
        noise += 1e-12 * integrator.norm(best)
        adjoint = solution.solver.solve(integrator.vector(space, output))
        adjoint_norm, margin = integrator.norm(integrator.field(space, adjoint)), 0.0
    else:
        imposed = integrator.field(space, solution.imposed)
        forms = [integrator.load() - integrator.action(imposed), output]
        (step, least), (_, adjoint_norm) = _enriched(solution, integrator, degree, forms)
        best = step._make(a + b for a, b in zip(imposed, step, strict=True))
        most = margin = np.inf
        if recipe.has_ceiling:
            (_, before), (_, adjoint_before) = _enriched(solution, integrator, degree - 1, forms)
            tail, adjoint_tail = (
                np.sqrt(_TAIL * (abs(new**2 - old**2) + _QUADRATURE * new**2))
                for new, old in ((least, before), (adjoint_norm, adjoint_before))
            )
            # Q(u - best) = a(u - best, z - its Galerkin field).
            most, margin = np.hypot(least, tail), tail * adjoint_tail
        miss = integrator.norm(uh - imposed)
        least, most = least - miss, most + miss
    # On a support the field itself is round-off, so its largest value sets the scale there.
    gross = sum(np.abs(a).sum() for a in (output.values, output.traces)) * np.abs(best.values).max()
    margin += noise * adjoint_norm + 1e-9 * abs(output)(abs(best)) + solution.precision * gross
    value, margin = output(best) + constant, margin + 1e-9 * gross_constant
    if isinstance(recipe.request, Point):
        value, size = _point_value(recipe, integrator)
        margin = (1e-9 + 100 * solution.precision) * size
    return Truth(
        least if least > 1e3 * noise else np.nan,
        least * (1 - _QUADRATURE) - noise,
        most * (1 + _QUADRATURE) + noise,
        value - margin,
        value + margin,
    )
