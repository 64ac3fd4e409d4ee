"""Gmsh's model as the true geometry: which face each facet lies on, and the way onto it.

Usually one rank has the model, so that rank answers for all. Its work is in proportion to the
boundary. A *face* is a CAD surface or, in 2D, a CAD curve. The model is only read.
"""

import sys
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from .._errors import InputError, describe_point

# A facet whose vertices lie farther from a face than this share of its size is not part of it.
_ON_FACE = 0.05
# Faces whose distances from a facet differ by less than this share of its size are equally near.
_TIE = 1e-5
# A move below this share of the coordinates is the projection's round-off. Leaving it out keeps
# nodes exactly on the planes by which scripts find their supports.
_NOISE = 1e-13
_FLAT = "Plane", "Line"


def is_gmsh_model(snap: object) -> bool:
    """Tell whether an object is `gmsh.model`, without importing Gmsh."""
    return "gmsh" in sys.modules and snap is getattr(sys.modules["gmsh"], "model", NotImplemented)


class CadModel:
    """The model that is current in Gmsh. The construction and all methods are collective.

    Args:
        comm: the mesh's communicator.
        dim: the mesh's dimension.
    """

    def __init__(self, comm: MPI.Comm, dim: int) -> None:
        self._comm, self._dim, self._gmsh = comm, dim - 1, sys.modules["gmsh"]
        self._state = self._read_state()
        holders = [rank for rank, x in enumerate(comm.allgather(self._state)) if x is not None]
        if not holders:
            raise InputError(
                "snap is gmsh.model, but no rank's Gmsh holds a CAD geometry. Call adapt before "
                "gmsh.finalize() or gmsh.clear(). A .msh file has none: import the part's STEP or "
                "BREP file with gmsh.model.occ.importShapes, and synchronize."
            )
        self._root = holders[0]

    def _read_state(self) -> tuple[str, list[int]] | None:
        """Give the current model's name and faces, or None if it has no geometry but meshes."""
        if not self._gmsh.isInitialized():
            return None
        model = self._gmsh.model
        faces = [tag for _, tag in model.getEntities(self._dim)]
        is_cad = any(not model.getType(self._dim, tag).startswith("Discrete") for tag in faces)
        return (model.getCurrent(), faces) if is_cad else None

    def _ask(self, question: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """Put all ranks' rows to the rank with the model, and give each its rows of the answer."""
        parts = self._comm.gather(arrays, self._root)
        answers: list | None = None
        if parts is not None:
            try:
                if self._read_state() != self._state:
                    raise InputError("Gmsh's model has changed during adapt. Leave it as it is.")
                answer = question(*map(np.concatenate, zip(*parts, strict=True)))
                answers = np.split(answer, np.cumsum([len(part[0]) for part in parts])[:-1])
            except InputError as refusal:
                answers = [str(refusal)] * len(parts)
            except Exception as error:  # Gmsh raises no other class, and the other ranks wait
                answers = [f"snap failed in Gmsh: {error}. Pass functions as snap."] * len(parts)
        if isinstance(own := self._comm.scatter(answers, self._root), str):
            raise InputError(own)
        return own

    def faces_of(self, corners: np.ndarray, is_exterior: np.ndarray) -> np.ndarray:
        """Find the faces of facets with (n, vertices, 3) corners. An inner one may get 0."""
        return self._ask(self._find_faces, corners, is_exterior)

    def onto_faces(self, points: np.ndarray, faces: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Project (n, 3) points on their (n,) faces.

        Points with the same number in `nodes` are one node, on whichever ranks. If it has two
        faces, it goes to the curve between them.
        """
        return self._ask(self._project, points, faces, nodes)

    @property
    def _model(self) -> Any:
        return self._gmsh.model

    def _closest(self, dim: int, tag: int, points: np.ndarray) -> np.ndarray:
        """Project points on an entity. A face counts with the parts that were trimmed off it."""
        if self._model.getType(dim, tag).startswith("Discrete"):
            return points
        return np.reshape(self._model.getClosestPoint(dim, tag, points.ravel())[0], (-1, 3))

    def _find_faces(self, corners: np.ndarray, is_exterior: np.ndarray) -> np.ndarray:
        model, dim, centres = self._model, self._dim, corners.mean(axis=1)
        sizes = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) * 2
        lows, highs, margins = corners.min(axis=1), corners.max(axis=1), _ON_FACE * sizes[:, None]
        candidates, nearest = [], np.full(len(corners), np.inf)
        for _, face in model.getEntities(dim):
            low, high = np.reshape(model.getBoundingBox(dim, face), (2, 3))
            rows = np.flatnonzero(((lows >= low - margins) & (highs <= high + margins)).all(axis=1))
            if len(rows):
                x, places = np.unique(corners[rows].reshape(-1, 3), axis=0, return_inverse=True)
                misses = np.linalg.norm(self._closest(dim, face, x) - x, axis=1)
                misses = misses[places].reshape(len(rows), -1).max(axis=1) / sizes[rows]
                nearest[rows] = np.minimum(nearest[rows], misses)
                candidates.append((face, rows, misses))
        if (is_lost := is_exterior & (nearest > _ON_FACE)).any():
            place = describe_point(centres[is_lost.argmax(), : dim + 1])
            raise InputError(
                f"The mesh's boundary at {place} lies on no face of Gmsh's current model, "
                f"{model.getCurrent()!r}. Make the model that was meshed the current one, in the "
                "mesh's units, or pass functions as snap."
            )
        # Vertices on an edge lie on both its faces, and a face's surface goes on beyond its trim.
        # So the facet's middle decides between faces that its vertices fit alike.
        limits = np.minimum(2 * nearest + _TIE, _ON_FACE)
        tied = [(face, rows[misses <= limits[rows]]) for face, rows, misses in candidates]
        counts = np.zeros(len(corners), dtype=int)
        faces, scores = np.zeros(len(corners), dtype=int), np.full(len(corners), np.inf)
        for face, rows in tied:
            counts[rows] += 1
            faces[rows] = face
        for face, rows in tied:
            if len(rows := rows[counts[rows] > 1]):
                feet = self._closest(dim, face, centres[rows])
                score = np.linalg.norm(feet - centres[rows], axis=1) / sizes[rows]
                score += [_ON_FACE * (not model.isInside(dim, face, foot)) for foot in feet]
                faces[rows[score < scores[rows]]] = face
                scores[rows] = np.minimum(scores[rows], score)
        return faces

    def _project(self, points: np.ndarray, faces: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        _, first, places = np.unique(nodes, return_index=True, return_inverse=True)
        x, least, most = points[first], faces[first], faces[first]
        np.minimum.at(least, places, faces)
        np.maximum.at(most, places, faces)
        moved = x.copy()
        for one, other in np.unique(np.column_stack([least, most]), axis=0).tolist():
            rows = np.flatnonzero((least == one) & (most == other))
            feet = np.array([self._onto(*entity, x[rows]) for entity in self._between(one, other)])
            best = np.linalg.norm(feet - x[rows], axis=2).argmin(axis=0)
            moved[rows] = feet[best, np.arange(len(rows))]
        is_noise = np.abs(moved - x) <= _NOISE * np.abs(x).max(initial=0)
        return np.where(is_noise, x, moved)[places]

    def _between(self, one: int, other: int) -> list[tuple[int, int]]:
        """List the entities that a node of two faces may lie on. The faces may be the same."""
        model, dim = self._model, self._dim
        if one != other:
            shared = np.intersect1d(*(model.getAdjacencies(dim, tag)[1] for tag in (one, other)))
            if len(shared):
                return [(dim - 1, tag) for tag in shared.tolist()]
        return [(dim, one)]

    def _onto(self, dim: int, tag: int, points: np.ndarray) -> np.ndarray:
        """Project new nodes on an entity. Those of a plane are on it already."""
        is_plane = dim == self._dim and self._model.getType(dim, tag) in _FLAT
        return points if is_plane else self._closest(dim, tag, points)
