"""What the user's function returns for one mesh: forms or load cases, and perhaps outputs."""

from collections.abc import Sequence
from typing import Any

from dolfinx import fem, mesh

from .._errors import InputError
from .._model import LoadCase


def num_cells(msh: mesh.Mesh) -> int:
    """Count the cells of all ranks."""
    return msh.topology.index_map(msh.topology.dim).size_global


def _as_cases(given: Any) -> list[LoadCase]:
    listed = given if isinstance(given, list | tuple) else [given]
    return list(listed) if all(isinstance(x, LoadCase) for x in listed) else []


class Posed:
    """The solved problems of one step.

    Attributes:
        outputs: Q, if the run has a width for a target.
        cases: the load cases, if `solve` returned any.
        arguments: otherwise, (a, L, uh, bcs).
        has_several_cases: whether they came as a list, which the results then do too.
        sizes: the numbers of cells and of unknowns.
    """

    def __init__(self, returned: Any, has_outputs: bool, msh: mesh.Mesh) -> None:
        self.outputs: Any = None
        if has_outputs:
            is_sequence = isinstance(returned, tuple | list) and len(returned) in (2, 5)
            self.outputs, *returned = returned if is_sequence else [None]
            returned = returned[0] if len(returned) == 1 else returned
        self.cases = _as_cases(returned)
        self.has_several_cases = bool(self.cases) and isinstance(returned, list | tuple)
        self.arguments: Sequence = () if self.cases else returned
        is_forms = isinstance(returned, tuple | list) and len(returned) == 4
        if not (self.cases or is_forms) or isinstance(self.outputs, LoadCase):
            raise InputError(
                "solve must return (a, L, uh, bcs) when tolerance is given, and (Q, a, L, uh, bcs) "
                f"when a width is. So here it must return ({'Q, ' * has_outputs}a, L, uh, bcs), or "
                "have a LoadCase or a list of them in place of the last four."
            )
        solutions = [x.uh for case in self.cases for x in case._case.terms] or [returned[2]]
        if not all(isinstance(x, fem.Function) and x.function_space.mesh is msh for x in solutions):
            raise InputError(
                "solve must return a Function uh on the mesh that it is given. Build the space, "
                "the forms and the bcs inside solve, from its arguments."
            )
        dofmap = solutions[0].function_space.dofmap
        self.sizes = num_cells(msh), dofmap.index_map.size_global * dofmap.index_map_bs
        # Made now, since a run that is interrupted must not start anything collective.
        copies = [_solution_of(case) for case in self.cases] or solutions
        self.uh: Any = copies if self.has_several_cases else copies[0]


def _solution_of(case: LoadCase) -> fem.Function:
    """Copy a load case's solution, which the user's own Function may no longer hold."""
    terms = case._case.terms
    uh = fem.Function(next(iter(terms)).uh.function_space)
    uh.x.array[:] = sum(factor * solved.dofs for solved, factor in terms.items())
    return uh
