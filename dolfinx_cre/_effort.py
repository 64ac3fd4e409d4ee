"""The policy of effort: how much work a bound gets, and by which solver.

Nothing here can make a bound wrong. Each choice trades time and memory against sharpness, while
the tolerances of the proofs stand beside the proofs. Seconds are modelled and not measured, so
that a result does not depend on the processor; only their ratios matter. Functions that take a
model are collective.
"""

from mpi4py import MPI

import numpy as np

from ._expressions.graph import common_degree
from ._kernels.small import fold
from ._mesh.exchange import largest, total
from ._problem.forms import Form
from ._problem.model import CellModel

# Sharpness

DEFAULT_TOLERANCE = 0.01
USUAL_BRACKET = 1.1
# Below this many cells, the richest choice of every kind takes under a second. A large mesh keeps
# the degree of uh for its tractions and leaves the rest to zones. It also stores its facet
# stiffness in single precision, optimises no springs, and tries one map a cell for Korn's constant.
LARGE_MESH = 2000


def _whole(model: CellModel) -> CellModel:
    return model if model.parent is None else _whole(model.parent)


def _plain_seconds(model: CellModel, degree: int) -> float:
    """Model what a stress of a degree costs on an affine cell with simple data."""
    reference = model.reference
    unknowns = reference.size(degree) * 3 ** (reference.dim - 1)
    return 3e-8 * unknowns**2 * (1 if reference.is_simplex else 3)


def is_large(model: CellModel) -> bool:
    """Tell whether a mesh or a zone is costly enough for the lean choices."""
    cells, richer = model.mesh.num_global, _plain_seconds(model, model.degree + 1)
    return cells >= LARGE_MESH or cells * richer * (1 + 4 * (not model.mesh.geometry.affine)) > 1


def lean_degree(model: CellModel) -> int | None:
    """Give the tractions' degree on the whole mesh, or None to let rough loads raise it."""
    if is_large(model):
        return model.degree
    is_simplex = model.reference.is_simplex and model.mesh.geometry.affine
    return model.degree + 1 if model.has_lower_order and is_simplex else None


def default_bracket(model: CellModel, tolerance: float) -> float:
    """Give the ratio of θ to the lower bound that zones work towards, unless the user names one.

    Along the singular edges of a solid, a high degree makes the last tenths costly. A user who
    allows θ a tenth above its optimum has no use for zones.
    """
    is_costly = model.mesh.dim == 3 and model.degree > 1
    return np.inf if tolerance >= 0.1 else 1.25 if is_costly else USUAL_BRACKET


def may_round_stiffness(model: CellModel, tolerance: float) -> bool:
    """Tell whether to store the facet stiffness, the largest array, in single precision.

    Rounding its factor leaves every cell exactly in balance. It moves the optimum by under a
    thousandth, as long as the cells are well conditioned and the units do not overflow.
    """
    mesh, material = model.mesh, model.material
    if tolerance < 1e-3 or not is_large(model):
        return False
    condition = material.anisotropy * mesh.geometry.distortion**2
    magnitude = np.log10(material.compliance * mesh.geometry.scale ** (1 / mesh.dim))
    return largest(mesh.comm, condition) < 300 and largest(mesh.comm, magnitude) < 30


# Bent cells

# A cell's energy is optimised on the real cell from this `Bending.departure` on, times its
# distortion in elasticity: in a large mesh, and in a small one or a zone.
_FAR_FROM_AFFINE, _NOTABLY_BENT = 1.0, 0.35
# The operations that dense products do in a modelled second.
_FLOPS = 4e10
# The seconds that this may always take: for cells with a departure of up to 1, and of 10 or more.
_SAMPLING_SECONDS = 2.0, 8.0
# A proven energy may be this share too high, in a cell that holds as much of θ as the mean one.
_ENERGY_SLACK = 0.025
# A rule spends at most this many degrees in det J on its reciprocal, and about these points.
MOST_SPARE_DEGREES, MOST_POINTS_IN_BOX = 12, 40_000
# By dimension: a proven energy that is this many times what was allowed is measured again, on so
# many pieces along an axis. Those of `pieces_for_material` divide them.
SECOND_RULES = {2: ((1.0, 1), (1.1, 12)), 3: ((1.1, 1), (1.5, 4))}
# A cell whose least stiffness is above this share of its mean just takes the least.
NEARLY_UNIFORM = 0.97


def slack_of_energy(shares: np.ndarray) -> np.ndarray:
    """Give how far above the truth cells' proven energies may be, by their shares of the mean."""
    return _ENERGY_SLACK * (1 + 1 / np.maximum(shares, 1e-3)) / 2


def pieces_for_material(least: np.ndarray, dim: int) -> np.ndarray:
    """Give the pieces along an axis on which cells with these κ_E bound their material, or 0."""
    limits, pieces = ((0.01, 0.7), (12, 3, 1, 0)) if dim == 2 else ((0.2,), (2, 1, 0))
    return np.take(pieces, np.digitize(least, (*limits, NEARLY_UNIFORM**3)))


def cells_to_sample(model: CellModel, operations: float) -> np.ndarray:
    """List the owned bent cells whose stress is optimised on the real cell, at this cost for each.

    If they are too many, those nearest to affine are left out.
    """
    departure, whole = model.bending.departure, _whole(model)
    if model.components > 1:  # a thin cell magnifies what the curl does
        departure = departure * model.mesh.geometry.distortion[model.bending.cells]
    usual = 4 * whole.mesh.num_global * _plain_seconds(model, model.degree)
    least = _FAR_FROM_AFFINE if model is whole and is_large(model) else _NOTABLY_BENT
    while True:
        seconds = model.comm.allreduce(int((departure > least).sum())) * operations / _FLOPS
        if seconds <= max(usual, float(np.interp(least, (1, 10), _SAMPLING_SECONDS))):
            return model.bending.cells[departure > least]
        least *= 1.1


def is_far_from_affine(model: CellModel) -> bool:
    """Tell whether det J varies so much in so many cells that a load's remainder costs dearly."""
    return model.comm.allreduce(int((model.bending.ratio > 4).sum())) > 0.05 * model.mesh.num_global


# Zones

# The most time for the zones, over that of the whole mesh: by default, and for a `bracket`.
ZONE_EFFORT, ZONE_EFFORT_IF_ASKED = 1.0, 100.0
# An output is rough if its oscillation is this share of its adjoint's bound. Zones of the solution
# then work towards this bracket, with this effort.
ROUGH_OUTPUT, ROUGH_OUTPUT_BRACKET, ROUGH_OUTPUT_EFFORT = 0.4, 1.005, 2.0
# How far each zone raises the stress's degree, by dimension, and how far that may go.
DEGREE_STEP, HIGHEST_STRESS_DEGREE = {2: 2, 3: 1}, 8
# w goes on alone up to this degree, and this many nodes in a cell, since their tables grow fast.
HIGHEST_FIELD_DEGREE, MOST_FIELD_NODES = 14, 512
# A zone leaves this share of the gap that may remain to the cells outside it.
LEFT_OUTSIDE = 0.6
# A zone that closes less of the gap than the first is the last; the second is for w alone.
LEAST_GAIN, LEAST_FIELD_GAIN = 0.15, 0.04
# Once a zone has raised the lower bound by less than this share, the next ones leave w as it is.
SETTLED_FIELD = 1e-3
# The seconds that zones may always take: for a bracket of up to 1.25, for one of 6 or more, and
# while the loads' remainders exceed the lower bound, which each degree cuts about tenfold.
_LEAST_SECONDS, SECONDS_IF_WIDE, SECONDS_FOR_REMAINDERS = 0.2, 3.0, 30.0
# A zone's matrix may have this many entries, or as many as this multiple of the whole mesh's.
_MOST_ENTRIES, _MOST_OVER_WHOLE = 5e7, 3


def is_polynomial(*forms: Form) -> bool:
    """Tell whether all data are polynomials on affine cells, which are quick to project."""
    nodes = [x for form in forms for terms in (form.cells, form.sides) for x in terms.values()]
    return common_degree(nodes, affine=True) is not None


def stress_seconds(model: CellModel, load: Form, degree: int) -> tuple[float, float]:
    """Model what a stress of a degree costs for each cell, and what its element's set-up costs."""
    mesh, reference = model.mesh, model.reference
    unknowns = reference.size(degree) * 3 ** (mesh.dim - 1)
    plain = _plain_seconds(model, degree)
    counts = [len(model.bending.cells), (model.material.coercivity < 1).sum()]
    bent, graded = total(model.comm, np.array(counts)) / mesh.num_global
    factor = 1 + 2 * bent
    if degree > model.degree:  # zones optimise on the real cell, and follow material and springs
        factor += 4 * (mesh.dim - 1) * bent + unknowns / 50 * graded + 2 * model.has_lower_order
    factor += 3 * (not is_polynomial(load)) + 3**mesh.dim * (not is_polynomial(model.bilinear))
    return plain * factor, 30 * plain


def field_seconds(model: CellModel, load: Form, degree: int) -> float:
    """Model what a w of a degree costs for each cell: as much as a stress of three less."""
    return stress_seconds(model, load, max(degree - 3, 1))[0]


def zone_seconds(effort: float, whole: float, lower: float, upper: float) -> float:
    """Give the budget of all zones, from the whole mesh's seconds and the present bounds."""
    width = upper / max(lower, 1e-3 * upper)
    return effort * max(
        whole, float(np.interp(width, (1.25, 6), (_LEAST_SECONDS, SECONDS_IF_WIDE)))
    )


def matrix_fits(model: CellModel, degree: int) -> bool:
    """Tell whether to assemble a zone's matrix. In a high degree it could fill the memory."""
    whole = _whole(model)
    own, of_whole = (
        x.mesh.num_global * (model.components * model.reference.size(k)) ** 2
        for x, k in ((model, degree), (whole, model.degree + 1))
    )
    return whole is model or own <= max(_MOST_ENTRIES, _MOST_OVER_WHOLE * of_whole)


# Solvers

# Up to this many ranks the package's own Cholesky factorises, and beyond it PETSc's.
MOST_RANKS_FOR_OWN_CHOLESKY = 4
# Up to these numbers of dofs, by dimension, a factorisation is no slower than multigrid. In the
# lowest degree, our own is that up to the given multiple.
DIRECT_DOFS, _OWN_CHOLESKY_REACH = {2: 40_000, 3: 12_000}, {2: 10, 3: 1.5}
# Up to these, a factorisation fits in memory, and rescues an iteration that stalls.
RESCUE_DOFS = {2: 4_000_000, 3: 600_000}
# The least iterations after which multigrid and the facets' CG count as stalled.
MULTIGRID_PATIENCE, FACET_PATIENCE = 300, 150
# The seconds of a factorisation, per cube of its largest front and per dof; and those of one
# iteration of multigrid per dof, of which it takes about this many per unit of hardness.
_PER_CUBE, _PER_DOF, _PER_ITERATION, _ITERATIONS_PER_HARDNESS = 1.5e-9, 5e-6, 7e-7, 8
# A system that serves many load cases is factorised if that takes no longer than these iterations.
ITERATIONS_IF_REUSED = 40
# Above this hardness Jacobi stalls in a way that looks like convergence. That does little harm
# while such cells are only this share of all.
_HARD, _HARD_SHARE = 6.0, 0.05
# The facets of cells beyond this distortion (1 is regular), or this much stiffer than a neighbour,
# are factorised together.
HARD_DISTORTION, HARD_CONTRAST = 3.5, 30.0
# The facets' factorisation takes as long as these iterations: for each dof's share of the cube of
# its largest front, and for each root of a facet's dofs. An iteration over regular cells of degree
# 1 is repeated about this often.
_FACET_CUBE, _FACET_ROOT, _FACET_ITERATIONS = 0.012, 30, 12


def uses_own_cholesky(comm: MPI.Comm) -> bool:
    """Tell whether the package factorises by itself on these ranks. Otherwise PETSc does."""
    return comm.size <= MOST_RANKS_FOR_OWN_CHOLESKY


def _hardness(model: CellModel) -> np.ndarray:
    """Give each owned cell's distortion times its anisotropy, which slows iterations down."""
    return (model.mesh.geometry.distortion * model.material.anisotropy)[model.mesh.owned]


def iterations_worth_factorising(model: CellModel, degree: int) -> float:
    """Give how many iterations take as long as a factorisation, or infinity if none fits.

    The largest front is a cut through the body. A thin wall's is short, so it factorises cheaply.
    """
    mesh, dofs = model.mesh, model.nodes(degree).num_global * model.components
    if dofs > RESCUE_DOFS[mesh.dim]:
        return np.inf
    facets = _cut_facets(model, np.ones(mesh.num_owned, dtype=bool))
    nodes = degree ** (mesh.dim - 1) / (mesh.dim - 1 if mesh.reference.is_simplex else 1)
    seconds = _PER_CUBE * (facets * nodes * model.components) ** 3 / dofs + _PER_DOF
    return seconds / _PER_ITERATION / (2 if uses_own_cholesky(mesh.comm) else 1)


def should_factorise(model: CellModel, degree: int, patience: float) -> bool:
    """Tell whether to factorise a continuous space, given its `iterations_worth_factorising`."""
    dim, hardness = model.mesh.dim, model.comm.allreduce(_hardness(model).sum())
    hardness /= model.mesh.num_global
    is_lowest = degree <= model.rigid_degree
    reach = _OWN_CHOLESKY_REACH[dim] if uses_own_cholesky(model.comm) and is_lowest else 1
    is_small = model.nodes(degree).num_global * model.components <= reach * DIRECT_DOFS[dim]
    return is_small or (hardness > 3 and _ITERATIONS_PER_HARDNESS * hardness > patience)


def stalls_jacobi(model: CellModel) -> bool:
    """Tell whether so many cells are hard that a solve without a matrix would stop too early."""
    hard = model.comm.allreduce(int((_hardness(model) > _HARD).sum()))
    return hard > _HARD_SHARE * model.mesh.num_global


def _cut_facets(model: CellModel, cells: np.ndarray) -> float:
    """Estimate the facets in a cut through some owned cells, from their number and surface."""
    mesh = model.mesh
    neighbour = mesh.neighbour[mesh.owned][cells]
    is_outer = (neighbour < 0) | ~mesh.halo.extend(cells)[neighbour]
    count, surface = total(model.comm, np.array([cells.sum(), is_outer.sum()])).tolist()
    layers = count / max(surface, 1)
    return (count * layers) ** 0.5 if mesh.dim == 3 else 2 * layers


def _facet_factorisation(model: CellModel, degree: int, cells: np.ndarray) -> float:
    """Give the iterations that factorising some cells' facets takes; infinite if it cannot fit."""
    mesh, block = model.mesh, model.components * model.reference.facet.size(degree)
    dofs = mesh.num_global * mesh.reference.num_facets / 2 * block
    share = model.comm.allreduce(int(cells.sum())) / mesh.num_global
    if share * dofs > max(RESCUE_DOFS[mesh.dim], dofs / 10):
        return np.inf
    # Scattered cells that are a third of all hang together through the whole body.
    through = np.interp(share, (0.2, 0.5), (0, 1)) * _cut_facets(model, np.ones_like(cells))
    front = block * max(_cut_facets(model, cells), through)
    return _FACET_CUBE * front**3 / dofs + _FACET_ROOT * block**0.5 * share


def facet_patience(model: CellModel, degree: int) -> float:
    """Give the iterations after which all facets are factorised, or infinity if that cannot be."""
    every = np.ones(model.mesh.num_owned, dtype=bool)
    return FACET_PATIENCE * max(_facet_factorisation(model, degree, every) / 150, 1)


def cells_to_factorise(model: CellModel, degree: int) -> np.ndarray:
    """Flag the owned cells whose facets are factorised, so that the modelled time is least.

    Scattered slivers and thin walls factorise cheaply. A solid mass of stretched cells does not,
    and is left to iterations, whose number grows with the square of the distortion.
    """
    mesh, compliance = model.mesh, np.broadcast_to(model.material.compliance, model.mesh.count)
    neighbour = mesh.neighbour[mesh.owned]
    softest = fold(np.maximum, np.where(neighbour < 0, 0, compliance[neighbour]), 1)
    contrast = HARD_DISTORTION * np.sqrt(softest / compliance[mesh.owned] / HARD_CONTRAST)
    hardness = np.maximum(
        mesh.geometry.distortion[mesh.owned], contrast * (contrast > HARD_DISTORTION)
    )
    power, costs = 4 if model.components > 1 else 2, {}
    for threshold in (0, *HARD_DISTORTION * 1.5 ** np.arange(60)):
        hard = hardness > threshold
        count, rest = total(model.comm, np.array([hard.sum(), (hardness[~hard] ** power).sum()]))
        iterations = _FACET_ITERATIONS * degree**2 * (rest / mesh.num_global) ** 0.5
        factorisation = _facet_factorisation(model, degree, hard)
        costs[threshold] = factorisation + iterations * (1 + 3 * count / mesh.num_global)
        # Fewer hard cells could save no more than this one's cost.
        if threshold and factorisation < FACET_PATIENCE / 3:
            break
    return hardness > min(costs, key=costs.__getitem__)
