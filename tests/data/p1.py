"""A slow, plain NumPy reading of the paper for P1 simplices, to check the product against.

It shares no code with the product and uses DOLFINx nowhere. No body force; tractions are
constant on each facet. Facet unknowns are moments b[facet, vertex, component], signed as
seen from the facet's first cell. `regenerate.py` runs it.
"""

import itertools
import math

import basix
import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
import scipy.sparse.linalg as spl


def hooke(d, E=1.0, nu=0.3):
    """Isotropic tensor; plane stress in 2D."""
    mu = E / (2 * (1 + nu))
    lam = E * nu / (1 - nu**2) if d == 2 else E * nu / ((1 + nu) * (1 - 2 * nu))
    i = np.eye(d)
    e = np.einsum
    return lam * e("ij,kl->ijkl", i, i) + mu * (e("ik,jl->ijkl", i, i) + e("il,jk->ijkl", i, i))


def sym_basis(d):
    out = []
    for i, j in itertools.combinations_with_replacement(range(d), 2):
        m = np.zeros((d, d))
        m[i, j] = m[j, i] = 1
        out.append(m / np.linalg.norm(m))
    return np.array(out)


def simplex(d):
    return [None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron][d]


def bary(p):
    return np.column_stack([1 - p.sum(1), p])


def solve(A, f):
    options = {"SymmetricMode": True}
    return spl.splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(f)


class Case:
    """A solved problem.

    `fixed(points)` gives an (n, d) mask of held components, and `load(midpoints, normals)` gives
    the tractions.
    """

    def __init__(self, x, cells, fixed, load, nu=0.3):
        self.x, self.cells = x, np.sort(cells, 1)
        self.d = d = x.shape[1]
        self.C, self.nc = hooke(d, nu=nu), len(cells)
        self.J = (x[self.cells[:, 1:]] - x[self.cells[:, :1]]).transpose(0, 2, 1)
        self.Ji, self.det = np.linalg.inv(self.J), abs(np.linalg.det(self.J))
        self.vol = self.det / math.factorial(d)
        self.g = np.concatenate([-self.Ji.sum(1, keepdims=True), self.Ji], 1)
        self.lf = np.array([[j for j in range(d + 1) if j != i] for i in range(d + 1)])
        self.fv, first, c2f, count = np.unique(
            self.cells[:, self.lf].reshape(-1, d),
            axis=0,
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        self.c2f = c2f.reshape(-1, d + 1)
        self.eta = np.where(first[self.c2f] == np.arange(c2f.size).reshape(-1, d + 1), 1.0, -1.0)
        self.an = -d * self.vol[:, None, None] * self.g  # area times outward normal
        an = self.an.reshape(-1, d)[first]
        self.area = np.linalg.norm(an, axis=1)
        self.n, self.count = an / self.area[:, None], count
        outer = (count == 1)[:, None]
        self.dirichlet = fixed(x)[self.fv].all(1) & outer
        self.neumann = outer & ~self.dirichlet
        self.F = np.where(self.neumann, load(x[self.fv].mean(1), self.n), 0.0)
        self.v2c = sp.csr_matrix(
            (np.ones(self.cells.size), (self.cells.ravel(), np.repeat(range(self.nc), d + 1)))
        )
        self._solve()

    def _solve(self):
        d = self.d
        K = np.einsum("e,eaj,ijkl,ebl->eaibk", self.vol, self.g, self.C, self.g, optimize=True)
        dofs = (self.cells[:, :, None] * d + np.arange(d)).reshape(self.nc, -1)
        m = dofs.shape[1]
        A = sp.csc_matrix((K.ravel(), (np.repeat(dofs, m, 1).ravel(), np.tile(dofs, m).ravel())))
        f, self.held = np.zeros(self.x.shape), np.zeros(self.x.shape, bool)
        np.add.at(f, self.fv, (self.F * self.area[:, None] / d)[:, None])
        np.logical_or.at(self.held, self.fv, self.dirichlet[:, None])
        free = ~self.held.ravel()
        u = np.zeros(f.size)
        u[free] = solve(A[free][:, free], f.ravel()[free])
        self.energy = u @ f.ravel()
        self.sig = np.einsum(
            "ijkl,eak,eal->eij", self.C, u.reshape(-1, d)[self.cells], self.g, optimize=True
        )
        self.own = np.repeat(np.einsum("eij,efj->efi", self.sig, self.an)[:, :, None] / d, d, 2)

    def patch(self, v):
        return self.v2c.indices[self.v2c.indptr[v] : self.v2c.indptr[v + 1]]

    def defect(self, b):
        """Per cell: moments of the equilibrated traction minus those of its own FE stress."""
        return self.eta[:, :, None, None] * b[self.c2f] - self.own

    def eet(self, cost):
        """Equilibrated moments. For p = 1 the EESPT's cost Jk is this with 1/area^2 more."""
        d, (name, power) = (
            self.d,
            {
                "J0": ("I", 0),
                "J1": ("I", 2),
                "J2": ("E", 2),
                "eespt-J1": ("I", 4),
                "eespt-J2": ("E", 4),
            }[cost],
        )
        b = np.zeros((len(self.fv), d, d))
        np.add.at(b, self.c2f, self.eta[:, :, None, None] * self.own)
        b /= self.count[:, None, None]
        b = np.where(self.neumann[:, None], (self.F * self.area[:, None] / d)[:, None], b)
        W = np.tile(np.eye(d), (len(b), 1, 1))
        if name == "E":
            W = np.linalg.inv(np.einsum("fj,ijkl,fl->fik", self.n, self.C, self.n))
        W = W / self.area[:, None, None] ** power
        free = ~self.neumann[:, :, None] & ~self.neumann[:, None]
        L = np.linalg.cholesky(np.linalg.inv(W * free + np.eye(d) * ~free * W[:, :1, :1])) * free
        Q = np.zeros((self.nc, d + 1, d))
        np.add.at(Q, (slice(None), self.lf), self.own)
        for v in range(len(self.x)):
            cs = self.patch(v)
            touch = self.cells[cs] != v
            fs, col = np.unique(self.c2f[cs][touch], return_inverse=True)
            B = np.zeros((len(cs), len(fs)))
            B[np.nonzero(touch)[0], col] = self.eta[cs][touch]
            j = (self.fv[fs] == v).argmax(1)
            r = Q[cs][~touch] - B @ b[fs, j]
            y = np.linalg.lstsq(
                np.einsum("ef,fij->eifj", B, L[fs]).reshape(r.size, -1), r.ravel(), rcond=1e-11
            )[0]
            b[fs, j] += np.einsum("fij,fj->fi", L[fs], y.reshape(-1, d))
        return b

    def _enriched(self, degree):
        d = self.d
        self.el = basix.create_element(
            basix.ElementFamily.P, simplex(d), degree, basix.LagrangeVariant.equispaced
        )
        self.qp, self.qw = basix.make_quadrature(simplex(d), 2 * degree)
        self.tab = self.el.tabulate(1, self.qp)[..., 0]
        self.S = np.einsum("q,mqa,nqb->mnab", self.qw, self.tab[1:], self.tab[1:])
        fp, self.fw = basix.make_quadrature(simplex(d - 1), 2 * degree)
        self.fw, self.fl = self.fw / self.fw.sum(), bary(fp)
        corners = np.vstack([np.zeros(d), np.eye(d)])
        self.ftab = np.array(
            [self.el.tabulate(0, self.fl @ corners[f])[0, :, :, 0] for f in self.lf]
        )

    def _stiffness(self, cs):
        G = np.einsum(
            "e,emj,ijkl,enl->eikmn", self.det[cs], self.Ji[cs], self.C, self.Ji[cs], optimize=True
        )
        n = self.el.dim * self.d
        return np.tensordot(G, self.S, 2).transpose(0, 3, 1, 4, 2).reshape(-1, n, n)

    def _rigid(self, pts):
        d = self.d
        modes = [np.tile(e, (len(pts), 1)) for e in np.eye(d)]
        for i, j in itertools.combinations(range(d), 2):
            m = np.zeros(pts.shape)
            m[:, i], m[:, j] = -pts[:, j], pts[:, i]
            modes.append(m)
        return np.array(modes).reshape(len(modes), -1).T

    def _numbering(self, degree):
        """The continuous space of the last `_enriched`: its dofmap, points and held dofs."""
        d, na = self.d, self.el.dim
        nodes = bary(self.el.points)
        weights = np.rint(nodes * degree).astype(int)
        keys = np.array([np.repeat(range(d + 1), w) for w in weights])
        key, dof = np.unique(self.cells[:, keys].reshape(-1, degree), axis=0, return_inverse=True)
        dof, where = dof.reshape(self.nc, na), self.x[key].mean(1)
        held = np.zeros(where.shape, bool)
        for f in range(d + 1):
            np.logical_or.at(
                held, dof[:, weights[:, f] == 0], self.dirichlet[self.c2f[:, f]][:, None]
            )
        return dof, where, held

    def distance_to_degree(self, degree):
        """The energy norm of the solution of that degree minus uh, by Galerkin orthogonality."""
        self._enriched(degree)
        dof, where, held = self._numbering(degree)
        dofs = (dof[:, :, None] * self.d + np.arange(self.d)).reshape(self.nc, -1)
        m, free = dofs.shape[1], ~held.ravel()
        K = self._stiffness(np.arange(self.nc)).ravel()
        A = sp.csc_matrix((K, (np.repeat(dofs, m, 1).ravel(), np.tile(dofs, m).ravel())))
        forces = (self.F * self.area[:, None])[self.c2f]
        loads = np.einsum("q,fqa,efi->eai", self.fw, self.ftab, forces, optimize=True)
        f = np.bincount(dofs.ravel(), loads.ravel(), where.size)[free]
        return np.sqrt(f @ solve(A[free][:, free], f) - self.energy)

    def element_energies(self, b, k=3):
        """Squared cell contributions from the paper's degree 1 + k displacement problems."""
        self._enriched(1 + k)
        dual = self.fl @ np.linalg.inv(np.einsum("q,qa,qb->ab", self.fw, self.fl, self.fl))
        rhs = np.einsum(
            "q,qj,fqa,efji->eai", self.fw, dual, self.ftab, self.defect(b), optimize=True
        ).reshape(self.nc, -1)
        out = np.empty(self.nc)
        for cs in np.array_split(np.arange(self.nc), 1 + self.nc // 500):
            for c, K in zip(cs, self._stiffness(cs), strict=True):
                R = np.linalg.qr(self._rigid(self.el.points @ self.J[c].T))[0]
                assert abs(R.T @ rhs[c]).max() < 1e-6 * abs(self.own).max(), (
                    "cell is not in equilibrium"
                )
                out[c] = rhs[c] @ sl.cho_solve(
                    sl.cho_factor(K + K.trace() / len(K) * R @ R.T), rhs[c]
                )
        return out

    def spet(self, k=3):
        """Squared cell contributions of the star problems, loaded by R(lambda_i (v - Pi v))."""
        self._enriched(1 + k)
        d, na = self.d, self.el.dim
        dof, where, held = self._numbering(1 + k)
        # sigma_h is constant, so the residual is a sum of facet terms
        t = (self.F * self.area[:, None])[self.c2f] - d * self.own[:, :, 0]
        lam = np.zeros((d + 1, len(self.fw), d + 1))
        for f in range(d + 1):
            lam[f][:, self.lf[f]] = self.fl
        high = self.ftab.copy()
        high[:, :, : d + 1] -= lam
        T = np.einsum("q,fqv,fqa->vfa", self.fw, lam, high)
        e = np.zeros((self.nc, na * d))
        for v in range(len(self.x)):
            cs = self.patch(v)
            ids, loc = np.unique(dof[cs], return_inverse=True)
            loc = (loc.reshape(-1, na, 1) * d + np.arange(d)).reshape(len(cs), -1)
            n, m = len(ids) * d, na * d
            A = sp.csc_matrix(
                (
                    self._stiffness(cs).ravel(),
                    (np.repeat(loc, m, 1).ravel(), np.tile(loc, m).ravel()),
                )
            )
            r = np.bincount(
                loc.ravel(),
                np.einsum("efa,efi->eai", T[(self.cells[cs] == v).argmax(1)], t[cs]).ravel(),
                n,
            )
            free = ~held[ids].ravel()
            R = self._rigid((where[ids] - self.x[v]) / np.ptp(where[ids]))
            R = R @ sl.null_space(R[~free], 1e-9) if not free.all() else R
            if R.shape[1]:
                free[sl.qr(R.T, pivoting=True)[2][: R.shape[1]]] = False
            y = np.zeros(n)
            y[free] = solve(A[free][:, free], r[free])
            e[cs] += y[loc]
        return np.concatenate(
            [
                np.einsum("ea,eab,eb->e", e[cs], self._stiffness(cs), e[cs], optimize=True)
                for cs in np.array_split(np.arange(self.nc), 1 + self.nc // 500)
            ]
        )

    def flexibility(self, r):
        """Per cell, the complementary energy as a form in its traction moments, with stresses
        that are exactly in equilibrium and piecewise of degree r on the barycentric split."""
        d, E = self.d, sym_basis(self.d)
        corners = np.vstack([np.zeros(d), np.eye(d)])
        mid = corners.mean(0)
        subs = [np.vstack([mid, corners[f]]) for f in self.lf]
        qp, _ = basix.make_quadrature(simplex(d), 2 * r)
        fp, _ = basix.make_quadrature(simplex(d - 1), 2 * r + 2)
        fl = bary(fp)
        npoly = math.comb(r + d, d)

        def poly(k, pts):
            Ji = np.linalg.inv((subs[k][1:] - mid).T)
            t = basix.polynomials.tabulate_polynomial_set(
                simplex(d),
                basix.PolysetType.standard,
                r,
                1,
                np.ascontiguousarray((pts - mid) @ Ji.T),
            )
            return t[0].T, np.einsum("maq,mj->qaj", t[1:], Ji)

        def place(k, block):
            out = np.zeros((block.shape[0] * d, d + 1, npoly * len(E)))
            out[:, k] = block.reshape(len(out), -1)
            return out.reshape(len(out), -1)

        def traction(k, pts, n):
            return place(k, np.einsum("qa,sij,j->qias", poly(k, pts)[0], E, n))

        rows = [
            place(k, np.einsum("qaj,sij->qias", poly(k, bary(qp) @ subs[k])[1], E))
            for k in range(d + 1)
        ]
        for k, m in itertools.combinations(range(d + 1), 2):
            face = np.vstack([mid, np.delete(corners, [k, m], 0)])
            n = sl.null_space(face[1:] - mid)[:, 0]
            rows.append(traction(k, fl @ face, n) - traction(m, fl @ face, n))
        an = -np.vstack([-np.ones(d), np.eye(d)]) / math.factorial(d - 1)
        outer = np.vstack([traction(k, fl @ corners[self.lf[k]], an[k]) for k in range(d + 1)])
        mass = (1 + np.eye(d)) / (d * (d + 1))
        data = np.kron(np.eye(d + 1), np.kron(fl @ np.linalg.inv(mass), np.eye(d)))
        A = np.vstack([*rows, outer])
        rhs = np.vstack([np.zeros((len(A) - len(data), data.shape[1])), data])
        P, N = np.linalg.pinv(A, 1e-10) @ rhs, sl.null_space(A, 1e-10)
        balanced = sl.null_space(self._rigid(corners[self.lf].reshape(-1, d)).T)
        assert abs((A @ P - rhs) @ balanced).max() < 1e-8, "tractions are not lifted exactly"
        self.bubbles, nb = N.shape[1], P.shape[1]
        Z = np.hstack([P, N]).reshape(-1, len(E), nb + self.bubbles)
        M = np.einsum("psa,ptb->stab", Z, Z, optimize=True) / (d + 1)
        push = np.einsum("tij,eik,skl,ejl->ets", E, self.J, E, self.J, optimize=True)
        compliance = np.linalg.inv(np.einsum("sij,ijkl,tkl->st", E, self.C, E))
        Ah = push.transpose(0, 2, 1) @ compliance @ push / self.det[:, None, None]
        out = np.empty((self.nc, nb, nb))
        for cs in np.array_split(np.arange(self.nc), 1 + self.nc // 500):
            G = np.tensordot(Ah[cs], M, 2)
            F = G[:, :nb, :nb]
            if self.bubbles:
                F = F - G[:, :nb, nb:] @ np.linalg.solve(G[:, nb:, nb:], G[:, nb:, :nb])
            pull = np.einsum("ab,eij->eaibj", np.eye(nb // d), self.Ji[cs]).reshape(-1, nb, nb)
            out[cs] = pull.transpose(0, 2, 1) @ F @ pull
        return out

    def strict_energies(self, b, F):
        """Squared cell contributions of moments b, with a `flexibility` F."""
        delta = self.defect(b).reshape(self.nc, -1)
        return np.einsum("ea,eab,eb->e", delta, F, delta)

    def hybrid_system(self, F):
        """The global optimum over all linear tractions, as a system in facet displacements."""
        d, nb = self.d, F.shape[1]
        K = np.empty_like(F)
        for c in range(self.nc):
            pts = self.x[self.cells[c][self.lf]].reshape(-1, d)
            N = sl.null_space(self._rigid(pts - pts.mean(0)).T)
            K[c] = N @ np.linalg.solve(N.T @ F[c] @ N, N.T)
        dofs = (self.c2f[:, :, None] * d * d + np.arange(d * d)).reshape(self.nc, -1)
        A = sp.csr_matrix((K.ravel(), (np.repeat(dofs, nb, 1).ravel(), np.tile(dofs, nb).ravel())))
        r = np.repeat((self.F * self.area[:, None] / d)[:, None], d, 1)
        np.add.at(r, self.c2f, -self.own)
        free = np.repeat(~self.dirichlet[:, None], d, 1).ravel()
        return A[free][:, free], r.ravel()[free]

    def best_bound(self, r=1):
        """The least strict bound that linear tractions allow."""
        A, f = self.hybrid_system(self.flexibility(r))
        return np.sqrt(f @ solve(A, f))
