"""How the fit to uh changes with its radius. All here is an estimate, and decides no bound."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._expressions.graph import Evaluator, Node
from .._expressions.points import Points
from .._fields.tractions import jumps
from .._mesh.exchange import total
from .._problem.loading import Loading
from .._problem.residual import project_residual
from .._runtime import batches
from .measures import Measure
from .polynomials import FIT_DEGREE, Polynomials, weight
from .requests import Target
from .site import Site

_STEP = 2**0.5
# Two fits differ by less than either's error, if both err the same way.
_SAFETY = 1.5
# The default radius is at most this share of the body, and stops growing where the fit has moved
# by this share of the field, since a small feature may then be lost in it.
_LARGEST_RADIUS, _LARGEST_MOVE = 0.25, 0.08
# The interval's half-width is about this times the product of the two rough errors. The fit's
# error, with its safety, is weighed against that.
_HALF_WIDTH = 0.05
# With a target, the fit's error may be this share of the width. Without its safety that is under a
# half, so both ends lie within the width of the point's own value. A radius aims a little lower.
_SHARE_OF_TARGET, _AIM = 0.65, 0.9
# At a singular point no radius is right. This share of the body does not shrink with the cells.
_SINGULAR_RADIUS = 0.02
# Fits that agree to this share of the field show that a corner's singular mode is not excited.
_SMOOTH = 1e-3


class Fit(NamedTuple):
    """The fits to the computed field within one radius.

    Attributes:
        quadratic, cubic: (m,): their values at the point.
        size: the field's root mean square, or its size at the point if that is larger.
        adjoint_error: about θ̃.
        factors: (monomials, m): those of the quadratic fit.
    """

    quadratic: np.ndarray
    cubic: np.ndarray
    size: float
    adjoint_error: float
    monomials: Polynomials
    factors: np.ndarray


class Trend:
    """Fits by plain quadrature, within radii that hold whole cells. All methods are collective.

    Attributes:
        count: the number of the field's components.
        least_radius: the smallest radius that the mesh resolves.
    """

    def __init__(
        self, site: Site, nodes: Sequence[Node], measure: Measure, is_stress: bool
    ) -> None:
        """`nodes` are the computed field's components."""
        self.site, self.measure, self._is_stress = site, measure, is_stress
        self._evaluate, self.count = Evaluator(nodes), len(nodes)
        self.least_radius = max(site.size, 10 * site.outside)
        self._fits: dict[float, Fit] = {}

    def cells(self, radius: float) -> np.ndarray:
        """List the owned cells of the fit within a radius."""
        site, mesh = self.site, self.site.model.mesh
        cells = site.near(radius)
        is_within = weight((mesh.geometry.points(cells, 2) - site.point) / radius) > 0
        return cells[site.connected(cells, is_within[:, mesh.reference.facet_nodes(2)].any(axis=2))]

    def fit(self, radius: float) -> Fit:
        """Give the fits within a radius."""
        key = float(f"{radius:.9e}")
        if key not in self._fits:
            self._fits[key] = self._fit(radius)
        return self._fits[key]

    def _fit(self, radius: float) -> Fit:
        site, model = self.site, self.site.model
        mesh, geometry, cells = model.mesh, model.mesh.geometry, self.cells(radius)
        x = (geometry.x[cells] - site.point) / radius
        monomials = Polynomials(model.comm, x, geometry.volumes[cells], FIT_DEGREE + 1)
        local, shares = model.reference.rule(8 if mesh.dim == 2 else 6)
        to_offsets, count = model.reference.basis(geometry.degree, local), len(monomials.orders)
        # The adjoint's error in a cell is about the kernel's there, times the part that the cell
        # cannot follow. A body force has the cell's size as its lever.
        sizes = 2 * site.features.spheres[1][cells]
        stiffness = 1 / np.broadcast_to(model.material.compliance, mesh.count)[cells]
        stiffness = stiffness * self.count
        costs = stiffness if self._is_stress else (np.minimum(sizes, radius) / 4) ** 2 / stiffness
        costs = costs * np.minimum(sizes / radius, 1) ** (2 * (model.degree - 1 + self._is_stress))
        sums, errors = np.zeros((count + self.count,) * 2), np.zeros((count, count))
        for batch in batches(len(cells), 16384 / len(local), quiet=True):
            points, offsets = Points(mesh, cells[batch], local[None]), to_offsets @ x[batch]
            weighted, table = weight(offsets), monomials(offsets)
            masses = weighted * points.metric[1] * shares
            rows = np.vstack([table, self._evaluate(points).reshape(-1, self.count).T])
            sums += (rows * masses.ravel()) @ rows.T
            errors += (table * (masses * weighted * costs[batch, None]).ravel()) @ table.T
        sums, errors = total(model.comm, sums), total(model.comm, errors)
        inverses = np.zeros((2, count, count))
        for inverse, k in zip(
            inverses, ((monomials.orders <= FIT_DEGREE).sum(), count), strict=True
        ):
            inverse[:k, :k] = np.linalg.pinv(sums[:k, :k], 1e-11, hermitian=True)
        kernel, factors = inverses[0] @ monomials.at_point, inverses @ sums[:count, count:]
        quadratic, cubic = monomials.at_point @ factors
        size = float(np.sqrt(np.trace(sums[count:, count:]) / max(sums[0, 0], 1e-300)))
        size = max(size, float(np.linalg.norm(quadratic)))
        return Fit(
            quadratic, cubic, size, abs(kernel @ errors @ kernel) ** 0.5, monomials, factors[0]
        )

    def fit_error(self, radius: float) -> float:
        """Estimate the fit's distance from the point's own value, by comparing nearer fits."""
        if radius < self.least_radius:
            return self.fit_error(self.least_radius) * radius / self.least_radius
        fit = self.fit(radius)
        steps = int(np.log(radius / self.least_radius) / np.log(_STEP) + 1e-6)
        nearer = [self.fit(radius / _STEP**k).quadratic for k in range(1, steps + 1)]
        own, *others = self.measure(np.array([fit.quadratic, fit.cubic, *nearer]))
        errors = [abs(other - own) for other in others]
        if steps < 2:  # the error grows with the cube of the radius
            wider = self.measure(self.fit(radius * _STEP).quadratic)
            errors.append(abs(wider - own) / (_STEP**3 - 1))
        return _SAFETY * float(max(errors))

    def singularity(self) -> str | None:
        """Say why the stress seems to have no finite value at the point, if it does."""
        cause = self.site.cause_of_singularity if self._is_stress else None
        if cause is None:
            return None
        near, far = (self.fit(k * self.least_radius) for k in (1, 2))
        change = np.linalg.norm([near.cubic - near.quadratic, far.quadratic - near.quadratic])
        return cause if change > _SMOOTH * near.size else None

    def _allowed(self, radius: float, target: Target) -> float:
        value = float(self.measure(self.fit(radius).quadratic))
        return _SHARE_OF_TARGET * target.width(value, value)

    def meets(self, radius: float, target: Target) -> bool:
        """Tell whether the fit seems as near to the point's own value as a target asks."""
        return self.fit_error(radius) <= self._allowed(radius, target) + self.noise(radius)

    def noise(self, radius: float) -> float:
        """Give the round-off of a fit."""
        return 1e-9 * self.fit(radius).size

    def _radii(self) -> Iterator[float]:
        """Yield growing radii, for as long as the fit stays near the point's own value."""
        radius = self.least_radius
        while True:
            yield radius
            radius *= _STEP
            if radius > _LARGEST_RADIUS * self.site.reach:
                return
            if self.fit_error(radius) > _SAFETY * _LARGEST_MOVE * self.fit(radius).size:
                return

    def _largest_radius(self, target: Target) -> float | None:
        """Give the largest radius that meets a target, if the mesh resolves one that does."""
        best = None
        for radius in self._radii():
            if not self.meets(radius, target):
                break
            best = radius
        if best is None or best == radius:
            return best
        # The error grows with the cube of the radius, so a whole step is a large one.
        between = radius * (_AIM * self._allowed(radius, target) / self.fit_error(radius)) ** (
            1 / 3
        )
        return between if between > best and self.meets(between, target) else best

    def best_radius(self, target: Target | None, rough_error: Callable[[], float]) -> float:
        """Give the largest radius that meets a target, or else balance fit error against width."""
        if self.singularity():
            least, reach = self.least_radius, self.site.reach
            return max(least, min(2 * least, _LARGEST_RADIUS * reach), _SINGULAR_RADIUS * reach)
        if target is not None and (largest := self._largest_radius(target)):
            return largest
        best, least = self.least_radius, np.inf
        for radius in self._radii():
            error, rough = self.fit_error(radius), rough_error()
            cost = error + _HALF_WIDTH * rough * self.fit(radius).adjoint_error
            if cost < least - self.noise(radius):
                best, least = radius, cost
            if error > least or least <= self.noise(radius):
                break
        return best


class SummedTrend(Trend):
    """The trend of a linear combination of fields at one site, from the fits to each."""

    def __init__(self, parts: Sequence[tuple[float, Trend]]) -> None:
        first = parts[0][1]
        super().__init__(first.site, [], first.measure, first._is_stress)
        self._parts, self.count = parts, first.count

    def _fit(self, radius: float) -> Fit:
        fits = [(factor, trend.fit(radius)) for factor, trend in self._parts]
        return fits[0][1]._replace(
            quadratic=np.sum([factor * x.quadratic for factor, x in fits], axis=0),
            cubic=np.sum([factor * x.cubic for factor, x in fits], axis=0),
            factors=np.sum([factor * x.factors for factor, x in fits], axis=0),
            size=sum(abs(factor) * x.size for factor, x in fits),
        )


def rough_error(loading: Loading) -> float:
    """Estimate the error of uh from the jumps of its tractions. Collective."""
    model, degree = loading.model, loading.model.degree
    residual = project_residual(model, loading.load, loading.solution, degree)
    return model.local_norm(jumps(model, residual.side_tractions(degree), degree)) / 2
