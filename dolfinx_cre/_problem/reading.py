"""From the user's forms, solution and bcs to a model and a loading. All here is collective."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl

from .._errors import InputError
from .._expressions.graph import ZERO, Evaluator, total_of
from .._expressions.points import Region
from .._mesh.cells import Cells
from .._mesh.exchange import largest
from .._notes import Note, unproven
from .._runtime import batches, options, phase
from .arguments import Arguments, NamedSupports
from .forms import Form, read_form
from .loaded_sides import loaded_sides
from .loading import Loading
from .lower_order import check_lower_order
from .material import Material
from .model import CellModel
from .solution import read_solution
from .supports import read_supports
from .terminals import Terminals, nodal_values


def _start(space: dolfinx.fem.FunctionSpace) -> tuple[Terminals, int]:
    """Read the mesh, and give a source of values on it and the space's degree."""
    with phase("mesh"):
        mesh = Cells(space.mesh)
    if mesh.num_global == 0:
        raise InputError("The mesh has no cells. Pass a solution on a mesh that has some.")
    return Terminals(mesh), space.ufl_element().embedded_superdegree


def _is_negated(mesh: Cells, components: int, bilinear: Form) -> bool:
    slots = [(i, j) for i in range(components) for j in range(mesh.dim)]
    trace = Evaluator([total_of(bilinear.cells.get((slot, slot), ZERO) for slot in slots)])
    region, centre = Region(mesh), mesh.reference.centre[None]
    negative = sum(
        np.count_nonzero(trace(region.points(batch, centre)) < 0)
        for batch in batches(region.count, 65536)
    )
    return mesh.comm.allreduce(negative) == mesh.num_global


def _create_model(
    terminals: Terminals,
    space: dolfinx.fem.FunctionSpace,
    forms: Sequence[Form],
    bcs: Sequence[dolfinx.fem.DirichletBC],
    named: NamedSupports | None,
) -> CellModel:
    """Check the first form as a(u, v). The facets that any form loads help to find the supports."""
    mesh, components = terminals.mesh, space.dofmap.index_map_bs
    options.agree(mesh.comm, **{"len(bcs)": len(bcs), "supports is None": named is None})
    sign = -1 if _is_negated(mesh, components, forms[0]) else 1
    bilinear = forms[0] * sign
    material = Material(mesh, components, bilinear.cells)
    has_lower_order, reasons = check_lower_order(mesh, components, bilinear)
    loaded = [sides for form in forms for sides in loaded_sides(mesh, components, form)]
    supports = read_supports(mesh, space, bcs, named, loaded)
    notes = [*map(Note, bilinear.notes), *unproven(reasons + terminals.unproven)]
    degree = space.ufl_element().embedded_superdegree
    return CellModel(
        mesh, terminals, degree, bilinear, sign, material, has_lower_order, supports, notes
    )


def read_model(
    a: ufl.Form, bcs: Sequence[dolfinx.fem.DirichletBC], named: NamedSupports | None
) -> CellModel:
    """Read a bilinear form and the dofs that its bcs hold."""
    space = a.arguments()[0].ufl_function_space()
    terminals, degree = _start(space)
    with phase("forms"):
        return _create_model(terminals, space, [read_form(terminals, a, "a", degree)], bcs, named)


def _with_solution(model: CellModel, load: Form, notes: list[Note], given: Arguments) -> Loading:
    mesh, space = model.mesh, given.uh.function_space
    dofs, imposed = read_solution(given)
    solution, mismatch = model.field(nodal_values(mesh, space, imposed), model.degree), None
    if largest(mesh.comm, imposed - dofs) > 1e-15 * largest(mesh.comm, imposed):
        mismatch = nodal_values(mesh, space, imposed - dofs)
    return Loading(model, load * model.sign, solution, mismatch, [*map(Note, load.notes), *notes])


def read_loading(model: CellModel, arguments: Arguments) -> Loading:
    """Read L and uh, for a model whose Functions and Constants have not changed since."""
    with phase("forms"):
        terminals = model.terminals.fork(keeps_values=True)
        load = read_form(terminals, arguments.L, "L", model.degree)
        return _with_solution(model, load, unproven(terminals.unproven), arguments)


def read_problem(arguments: Arguments) -> Loading:
    """Read a model and its one loading together, which a residual F(uh; v) does not keep apart."""
    space = arguments.uh.function_space
    terminals, degree = _start(space)
    with phase("forms"):
        if arguments.is_residual:
            whole = read_form(terminals, arguments.a, "F", degree, arguments.uh)
            bilinear, load = whole.part(bilinear=True), whole.part(bilinear=False) * -1
        else:
            bilinear = read_form(terminals, arguments.a, "a", degree)
            load = read_form(terminals, arguments.L, "L", degree)
        model = _create_model(terminals, space, [bilinear, load], arguments.bcs, arguments.supports)
        return _with_solution(model, load, [], arguments)
