"""From boundary conditions, which hold dofs, to the facets and components that are held.

Where the dofs do not tell whether a facet is meant, both readings are kept. A stress that is
equilibrated with the facet free is admissible under both, and so is a field that vanishes on it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import dolfinx
import numpy as np

from .._errors import InputError, refuse_anywhere
from .._kernels.small import fold
from .._mesh.cell_data import cell_entities
from .._mesh.cells import Cells
from .._mesh.exchange import anywhere
from .._mesh.transfer import flagged_anywhere, global_numbers
from .arguments import NamedSupports
from .held_facets import NearbyFacets

_ADVICE = "Name the held facets with supports=, by component if they differ."
_ASSUMPTION = (
    "A gap of one cell in a support counts as held unless it has a load of its own, and so may a "
    "narrow support's inner corner. supports= names the held facets."
)


@dataclass
class Supports:
    """What the boundary conditions hold.

    Attributes:
        held: (cells, facets, components): the sides that every natural reading of the bcs holds.
            Both sides of a facet agree.
        possibly_held: the same for those that some reading holds.
        solid: (owned cells, components): the cells that some reading holds throughout.
        dofs: (local dofs, components): whether a boundary condition holds the dof.
        pins: like `dofs`: held, but on no held facet.
        guess: why `held` is only a guess, if it is.
    """

    held: np.ndarray
    possibly_held: np.ndarray
    solid: np.ndarray
    dofs: np.ndarray
    pins: np.ndarray
    notes: list[str]
    guess: str | None


def _flag_dofs(space: dolfinx.fem.FunctionSpace, unrolled: np.ndarray) -> np.ndarray:
    """Flag the (local dofs, components) that any rank lists."""
    nodes = space.dofmap.index_map
    flags = np.zeros((nodes.size_local + nodes.num_ghosts, space.dofmap.index_map_bs), dtype=bool)
    flags.ravel()[unrolled] = True
    return flagged_anywhere(nodes, flags)


def dofs_on(space: dolfinx.fem.FunctionSpace, sides: np.ndarray) -> np.ndarray:
    """Flag the (local dofs, components) on the flagged (owned cells, facets, components)."""
    closure = space.ufl_element().basix_element.entity_closure_dofs[space.mesh.topology.dim - 1]
    cell, facet, component = np.nonzero(sides)
    nodes = space.dofmap.list[cell[:, None], np.array(closure)[facet]]
    return _flag_dofs(space, (nodes * sides.shape[2] + component[:, None]).ravel())


def named_sides(
    msh: dolfinx.mesh.Mesh, supports: NamedSupports, components: int, message: str | None = None
) -> np.ndarray:
    """Flag the (owned cells, facets, k) sides that the user names, by component if k > 1."""
    dim, lists = msh.topology.dim, [supports]
    numbers = cell_entities(msh, dim - 1)[: msh.topology.index_map(dim).size_local]
    facet_map = msh.topology.index_map(dim - 1)
    is_valid = True
    if isinstance(supports, Mapping):
        is_valid = all(isinstance(key, Integral) and 0 <= int(key) < components for key in supports)
        lists = [supports.get(component, ()) for component in range(components)]
    flags = np.zeros((facet_map.size_local + facet_map.num_ghosts, len(lists)), dtype=bool)
    for column, listed in zip(flags.T, lists, strict=True):
        try:
            facets = np.asarray(listed)
            if facets.size:
                is_valid &= facets.dtype.kind in "iu" and facets.min() >= 0
                column[facets] = True
        except (IndexError, ValueError):
            is_valid = False
    message = message or (
        "supports must be an array of this rank's facet indices, such as tags.find(1), or a "
        f"dictionary of such arrays by component, from 0 to {components - 1}."
    )
    refuse_anywhere(msh.comm, InputError, None if is_valid else message)
    return flagged_anywhere(facet_map, flags)[numbers]


def _named_components(covers: list[np.ndarray], conditions: list[np.ndarray]) -> np.ndarray:
    """Flag the components that each named facet holds, whichever bc it was named for.

    `covers` has the facets that each bc covers, and last those that all cover together.
    `conditions` has the (components,) that each bc holds anywhere.
    """
    *each, together = covers
    certain = together.copy()
    for covered, components in zip(each, conditions, strict=True):
        # A bc with a different component on each face may cover a facet in one too many.
        is_whole = (covered == components).all(axis=1) | (covered.sum(axis=1) == 1)
        certain &= ~covered.any(axis=1, keepdims=True) | (covered & is_whole[:, None])
    return certain


def _read_component(
    facets: NearbyFacets, covers: list[np.ndarray], nodal: list[np.ndarray], named: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the facets that the bcs hold in one component. Collective.

    Args:
        facets: the facets near the held dofs.
        covers: the (facets,) that each bc covers, and last those that all cover together.
        nodal: the (nodes,) that each bc holds, and last those that any holds.
        named: the (facets,) that are held because the user names them.

    Returns:
        The held facets, and those among them that are only a guess.
    """
    held, guessed, by_all = named.copy(), np.zeros_like(named), covers[-1]
    # Each bc means facets of its own. Only the dofs left over can mean one that several share.
    for covered, flags in zip(covers[:-1], nodal, strict=False):
        sure, unsure = facets.meant(covered, flags, np.zeros_like(by_all), by_all)
        held |= sure
        guessed |= unsure
    if anywhere(facets.comm, by_all & facets.adds_dofs(held | guessed)):
        held, guessed = facets.meant(by_all, nodal[-1], held, by_all)
    guessed &= facets.adds_dofs(held)
    return held | guessed, guessed


def _open_loaded_gaps(
    facets: NearbyFacets,
    covers: list[np.ndarray],
    nodal: list[np.ndarray],
    held: np.ndarray,
    guessed: np.ndarray,
    loads: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Revise a result of `_read_component`, so that it holds no loaded gap. Collective.

    `loads` has the (facets,) on which each facet integral acts. A loaded facet stays held if its
    dofs need it, since a load may well run on over a support.
    """

    def without_spared(held: np.ndarray) -> np.ndarray:
        for acts in loads:
            held = held & ~facets.spared(held, acts)
        return held

    if not loads:
        return held, guessed
    gaps = np.zeros_like(held)
    for acts in loads:
        on_boundary = facets.spared(covers[-1] & facets.on_boundary, acts)
        gaps |= np.where(facets.on_boundary, on_boundary, facets.spared(covers[-1], acts))
    # Two loads may each rely on the other's facets for the dofs.
    gaps &= ~facets.adds_dofs(covers[-1] & ~gaps)
    # A facet without which some bc would hold a lone dof is no gap, whatever other bcs cover.
    for by_one in covers[:-1]:
        gaps &= ~facets.needed(by_one)
    if anywhere(facets.comm, without_spared(held) & gaps):
        # A gap was taken for the support, in place of the narrow pads beside it.
        narrower = [covered & ~gaps for covered in covers]
        sure, was_guess = held & ~guessed, anywhere(facets.comm, guessed)
        held, guessed = _read_component(facets, narrower, nodal, np.zeros_like(held))
        # The load may only run on over a support, so it cannot turn a guess into a certainty.
        guessed |= held & ~sure & was_guess
    return without_spared(held), guessed


def read_supports(
    mesh: Cells,
    space: dolfinx.fem.FunctionSpace,
    bcs: Sequence[dolfinx.fem.DirichletBC],
    supports: NamedSupports | None,
    loaded: Sequence[np.ndarray] = (),
) -> Supports:
    """Find the held facets, component by component. Collective.

    `loaded` has one (owned cells, facets, components) array for each facet integral of the problem,
    which flags the sides where it acts. A gap in a support is open if such an integral acts on
    it. That evidence is ignored if `supports` names the held facets.
    """
    comm, components = mesh.comm, space.dofmap.index_map_bs
    each = [_flag_dofs(space, bc.dof_indices()[0]) for bc in bcs]
    dofs = np.logical_or.reduce([_flag_dofs(space, np.empty(0, dtype=int)), *each])
    dofmap = space.dofmap.list[mesh.owned]
    closure = np.array(space.ufl_element().basix_element.entity_closure_dofs[mesh.dim - 1])
    numbers = mesh.halo.extend(global_numbers(space.dofmap.index_map, dofmap))
    facets = NearbyFacets(mesh, numbers, mesh.halo.extend(dofs.any(axis=1)[dofmap]), closure)
    nodal = [facets.to_nodes(dofmap, flags) for flags in (*each, dofs)]
    covers = [flags[facets.nodes].all(axis=1) for flags in nodal]

    held = np.zeros_like(covers[-1])
    if supports is not None:
        sides = mesh.halo.extend(named_sides(mesh.msh, supports, components))
        is_covered = facets.to_sides(covers[-1])
        if not isinstance(supports, Mapping):
            is_covered = is_covered.any(axis=2, keepdims=True)
        if place := mesh.place_of_any(np.nonzero(sides & ~is_covered)[0]):
            raise InputError(
                f"supports names a facet of the cell at {place}, but the bcs do not hold all its "
                "dofs. Name held facets only."
            )
        named = facets.from_sides(sides)
        covers, loaded = [covered & named for covered in covers], ()
        conditions = [np.array([anywhere(comm, x) for x in flags.T]) for flags in each]
        is_by_component = isinstance(supports, Mapping)
        held = covers[-1].copy() if is_by_component else _named_components(covers, conditions)

    given, guessed, certain = held.copy(), np.zeros_like(held), np.zeros_like(held)
    for i in range(components):
        if i and not any(anywhere(comm, x[:, i] != x[:, i - 1]) for x in (*nodal, *covers)):
            for flags in (held, guessed, certain):
                flags[:, i] = flags[:, i - 1]
            continue
        covered, flagged = [x[:, i] for x in covers], [x[:, i] for x in nodal]
        held[:, i], guessed[:, i] = _read_component(facets, covered, flagged, given[:, i])
        for by_one in covered[:-1]:
            certain[:, i] |= facets.needed(by_one)

    outer = mesh.neighbour[mesh.owned] < 0
    acting = [facets.from_sides(mesh.halo.extend(sides)) for sides in loaded]
    for i in range(components):
        # An integral over the whole boundary does not tell the supports from the rest.
        loads = [
            acts[:, i]
            for acts, sides in zip(acting, loaded, strict=True)
            if anywhere(comm, acts[:, i] & covers[-1][:, i])
            and anywhere(comm, outer & ~sides[..., i])
        ]
        covered, flagged = [x[:, i] for x in covers], [x[:, i] for x in nodal]
        held[:, i], guessed[:, i] = _open_loaded_gaps(
            facets, covered, flagged, held[:, i], guessed[:, i], loads
        )

    # A facet that only cuts a held corner off is too common to mention.
    is_notable = facets.on_boundary[:, None] | np.column_stack(
        [facets.partly_free_sides(flags) == 2 for flags in nodal[-1].T]
    )
    notes, guess = [], None
    if place := mesh.place_of_any(np.nonzero(facets.to_sides(covers[-1] & ~held & is_notable))[0]):
        notes.append(
            f"The bcs do not tell whether some facets are held, as at {place}. The bounds hold "
            f"either way, which costs sharpness. {_ADVICE}"
        )
    if supports is None and facets.is_linear and anywhere(comm, held & ~certain):
        notes.append(_ASSUMPTION)
    if place := mesh.place_of_any(np.nonzero(facets.to_sides(guessed & held))[0]):
        guess = f"the mesh is too coarse to tell which facets the bcs mean near {place}. {_ADVICE}"
    sides = facets.to_sides(held)
    pins = dofs & ~dofs_on(space, sides[mesh.owned])
    possibly_held = facets.to_sides(covers[-1])
    solid = fold(np.logical_and, possibly_held[mesh.owned], 1)
    solid &= fold(np.logical_and, dofs.take(dofmap, axis=0), 1)
    return Supports(sides, possibly_held, solid, dofs, pins, notes, guess)
