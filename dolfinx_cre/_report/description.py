"""The problem as it was read from the forms and the bcs, in tables that a reviewer can check."""

import functools
from typing import NamedTuple

import numpy as np

from .._errors import describe_point
from .._expressions.graph import ZERO, Evaluator, Node
from .._expressions.points import Region
from .._mesh.boundary import Boundary
from .._mesh.exchange import largest
from .._problem.integrand import VALUE
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import Residual, project_residual, stress_nodes
from .._runtime import batches
from .groups import Group, Members, group, patch_labels
from .materials import name_material

_AXES = "xyz"
# Facets that meet at more than this belong to two faces.
_EDGE = np.radians(40)


class Table(NamedTuple):
    """One table of the description. If it has no rows, `remark` says what that means."""

    title: str
    heading: list[str]
    rows: list[list[str]]
    remark: str = ""


def describe_model(model: CellModel) -> list[Table]:
    """Tabulate a model's mesh and materials, alike on every rank. Collective."""
    description = _Description(model)
    return [description.model(), description.materials()]


def describe_loading(loading: Loading) -> list[Table]:
    """Tabulate a loading's prescribed values and loads, alike on every rank. Collective."""
    description = _Description(loading.model)
    return [description.supports(loading), description.loads(loading)]


def _span(least: float, most: float, noise: float = 0.0) -> str:
    low, high = (f"{x if abs(x) > noise else 0:.5g}" for x in (least, most))
    return low if low == high else f"{low} to {high}"


def _rounded(rows: np.ndarray) -> np.ndarray:
    """Round (n, k) values to about eight digits of each row's largest entry."""
    units = 2.0 ** (np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1] - 26)
    return np.round(rows / units) * units + 0.0


def _at_centres(region: Region, nodes: list[Node]) -> np.ndarray:
    """Evaluate expressions in the middle of each cell or side, with 0 at a singularity."""
    values, evaluate = np.empty((region.count, len(nodes))), Evaluator(nodes)
    centre = region.shape.centre[None]
    for batch in batches(region.count, 16384, quiet=True):
        values[batch] = evaluate(region.points(batch, centre))[:, 0]
    return np.nan_to_num(values, posinf=0, neginf=0)


class _Description:
    """The builder of one model's tables. Every method is collective."""

    def __init__(self, model: CellModel) -> None:
        self._model, self._mesh, self._comm = model, model.mesh, model.comm
        self._is_solid = model.components > 1
        self._boundary = Boundary(model.mesh)

    def _cells(self, flags: np.ndarray | slice = slice(None)) -> Members:
        geometry, owned = self._mesh.geometry, self._mesh.owned
        return Members(geometry.x[owned][flags], geometry.volumes[owned][flags])

    def _by_face(self, kinds: np.ndarray, values: np.ndarray) -> list[Group]:
        """Group the sides whose kind is not 0, with their values. A label starts with the kind."""
        mesh, (cell, facet) = self._mesh, np.nonzero(kinds)
        nodes = mesh.reference.facet_nodes(mesh.geometry.degree)[facet]
        members = Members(mesh.geometry.x[cell[:, None], nodes], self._areas[cell, facet])
        # The rows are faces if those are few, and else whole connected patches.
        patches = [patch_labels(self._boundary, kinds, kink) for kink in (_EDGE, np.inf)]
        labellings = [np.column_stack([kinds[cell, facet], x[cell, facet]]) for x in patches]
        return group(self._comm, members, values, [*labellings, kinds[cell, facet, None]])

    @functools.cached_property
    def _areas(self) -> np.ndarray:
        """The areas of the (owned cells, facets) sides. An interior facet's two share its area."""
        mesh = self._mesh
        return mesh.geometry.areas[mesh.owned] / np.where(mesh.neighbour[mesh.owned] < 0, 1, 2)

    def _where(self, found: Group, separator: str = "\n") -> str:
        noise = 1e-9 * self._model.diameter
        spans = [_span(low, high, noise) for low, high in found.box.T]
        return separator.join(f"{axis} = {span}" for axis, span in zip(_AXES, spans, strict=False))

    def _size(self, found: Group, on_sides: bool) -> str:
        name = ("length", "area", "volume")[self._mesh.dim - 1 - on_sides]
        return f"{name} {found.measure:.5g}"

    def _row(self, what: str, found: Group, on_sides: bool) -> list[str]:
        return [what, self._where(found), self._size(found, on_sides)]

    def model(self) -> Table:
        model, mesh = self._model, self._mesh
        (body,) = group(self._comm, self._cells(), np.zeros((mesh.num_owned, 1)))
        physics = "linear elasticity" if self._is_solid else "scalar diffusion"
        shape = "curved" if mesh.geometry.degree > 1 else "straight"
        unknowns = model.nodes(model.degree).num_global * model.components
        rows = [
            ["problem", f"{physics} in {mesh.dim}D"],
            ["body", f"{self._where(body, ', ')}; {self._size(body, False)}"],
            ["mesh", f"{body.number:,} {mesh.msh.topology.cell_name()} cells, with {shape} edges"],
            ["elements", f"degree {model.degree}, with {unknowns:,} unknowns"],
        ]
        return Table("Model", [], rows)

    def materials(self) -> Table:
        model, mesh, material = self._model, self._mesh, self._model.material
        size = len(material.basis)
        means = material.of(material.mean, mesh.owned).reshape(-1, size**2)
        labels = np.broadcast_to(_rounded(means), (mesh.num_owned, size**2))
        values = np.broadcast_to(means, labels.shape)
        rows = []
        for found in group(self._comm, self._cells(), values, [labels]):
            mean = (found.integral / found.measure).reshape(size, size)
            name = name_material(mean, mesh.dim, model.components)
            if len(found.label) == 1:
                ratio = (found.most[:: size + 1] / found.least[:: size + 1]).max()
                name = f"varies between cells, by a factor of up to {ratio:.4g}; mean:\n{name}"
            rows.append(self._row(name, found, on_sides=False))
        remark = "It varies inside cells, and these are cells' means." if material.varies else ""
        return Table("Materials", ["material", "where", "size"], rows + self._springs(), remark)

    def _springs(self) -> list[list[str]]:
        """List the mass and Robin terms, by their largest entry amid each cell or side."""
        model, mesh, form = self._model, self._mesh, self._model.bilinear
        if not model.has_lower_order:
            return []
        keys = [((i, VALUE), (i, VALUE)) for i in range(model.components)]
        mass = _at_centres(Region(mesh), [form.cells.get(x, ZERO) for x in keys]).max(axis=1)
        rows = [
            self._row(f"mass or foundation term {_span(*x.least, *x.most)}", x, on_sides=False)
            for x in group(self._comm, self._cells(mass > 0), mass[mass > 0, None])
        ]
        sides, robin = Region(mesh, form.covered), np.zeros(form.covered.shape)
        values = _at_centres(sides, [form.sides.get(x, ZERO) for x in keys]).max(axis=1)
        robin[form.covered] = values * (mesh.geometry.areas[mesh.owned] / self._areas)[form.covered]
        name = "springs of stiffness" if self._is_solid else "Robin term"
        return rows + [
            self._row(f"{name} {_span(*x.least, *x.most)}", x, on_sides=True)
            for x in self._by_face(1 * (robin > 0), robin[robin > 0, None])
        ]

    def supports(self, loading: Loading) -> Table:
        model, count = self._model, self._model.components
        kinds = model.dirichlet[self._mesh.owned] @ 2 ** np.arange(count)
        cell, facet = np.nonzero(kinds)
        nodes = model.reference.facet_nodes(model.degree)[facet]
        values = loading.solution.values[cell[:, None], nodes]
        rows = []
        for found in self._by_face(kinds, np.hstack([values.min(axis=1), values.max(axis=1)])):
            names = [f"u{axis}" for axis in _AXES] if self._is_solid else ["u"]
            ends = np.column_stack([found.least[:count], found.most[count:]])
            held = [
                f"{names[i]} = {_span(ends[i, 0], ends[i, 1], 1e-12 * np.abs(ends).max())}"
                for i in range(count)
                if int(found.label[0]) >> i & 1
            ]
            rows.append(self._row(", ".join(held), found, on_sides=True))
        return Table(
            "Supports", ["held", "where", "size"], rows, "" if rows else "No facet is held."
        )

    def loads(self, loading: Loading) -> Table:
        model = self._model
        # The loads are integrated as for the bound, which misses no narrow one.
        residual = project_residual(model, loading.load, None, 1, on_supports=True)
        rows = self._body_loads(residual) + self._facet_loads(residual) + self._prestress(loading)
        heading = ["load", "where", "size", "resultant" if self._is_solid else "total"]
        remark = "Ranges are those of the means over cells and facets." if rows else "None."
        return Table("Loads", heading, rows, remark)

    def _load_row(self, name: str, found: Group, on_sides: bool) -> list[str]:
        """Make a load's row from a group whose values start with the load's components."""
        count = self._model.components
        least, most, total = (x[:count] for x in (found.least, found.most, found.integral))
        noise = 1e-9 * np.abs([least, most]).max()
        spans = ", ".join(_span(*ends, noise) for ends in zip(least, most, strict=True))
        total = np.where(np.abs(total) > noise * found.measure, total, 0)
        if not self._is_solid:
            return [*self._row(f"{name} {spans}", found, on_sides), f"{total[0]:.6g}"]
        return [*self._row(f"{name} ({spans})", found, on_sides), describe_point(total)]

    def _body_loads(self, residual: Residual) -> list[list[str]]:
        forces = Residual(self._model, residual.degrees, residual.bodies).work(1).sum(axis=1)
        is_loaded = forces.any(axis=1)
        cells = self._cells(is_loaded)
        densities = forces[is_loaded] / cells.measures[:, None]
        found = group(self._comm, cells, densities, [_rounded(densities)])
        name = "body force" if self._is_solid else "source"
        return [self._load_row(name, x, on_sides=False) for x in found]

    def _facet_loads(self, residual: Residual) -> list[list[str]]:
        mesh, count = self._mesh, self._model.components
        forces = np.zeros((*self._areas.shape, count))
        for cells, facets, moments in residual.side_moments(1, mesh.owned):
            forces[cells, facets] += moments.sum(axis=1)
        sizes = np.linalg.norm(forces, axis=2) / self._areas
        is_loaded = sizes > 1e-12 * largest(self._comm, sizes)
        values = forces[is_loaded] / self._areas[is_loaded, None]
        if not self._is_solid:
            found = self._by_face(1 * is_loaded, values)
            return [self._load_row("inflow", x, on_sides=True) for x in found]

        normals = mesh.geometry.normals[mesh.owned][is_loaded]
        pressures = -np.einsum("si,si->s", values, normals)
        shears = np.linalg.norm(values + pressures[:, None] * normals, axis=1) / sizes[is_loaded]
        rows = []
        for x in self._by_face(1 * is_loaded, np.column_stack([values, pressures, shears])):
            row = self._load_row("traction", x, on_sides=True)
            # On a curved face, the components of a pressure say little.
            is_uniform = np.ptp([x.least, x.most], axis=0)[:count].max() < 1e-9 * abs(x.most[count])
            if x.most[-1] < 1e-6 and not is_uniform:
                row[0] = f"pressure {_span(x.least[count], x.most[count])}"
            rows.append(row)
        return rows

    def _prestress(self, loading: Loading) -> list[list[str]]:
        nodes = [node for row in stress_nodes(self._model, loading.load, None) for node in row]
        if all(node is ZERO for node in nodes):
            return []
        sizes = np.abs(_at_centres(Region(self._mesh), nodes)).max(axis=1)
        name = "prestress or thermal stress" if self._is_solid else "given flux"
        return [
            [*self._row(f"{name}, largest entry {_span(*x.least, *x.most)}", x, False), ""]
            for x in group(self._comm, self._cells(sizes > 0), sizes[sizes > 0, None])
        ]
