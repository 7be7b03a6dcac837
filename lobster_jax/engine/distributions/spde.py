"""Matern fields on a triangulation, by the SPDE method of Lindgren, Rue and Lindstrom (2011)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as Table

from ...core.errors import InputError
from .sparse_precision import GaussianField, SparsePrecision

NEAREST = 12  # So many triangles, by their centres, are tried for a point before all of them are.
ON_AN_EDGE = 1e-9


class Mesh(eqx.Module):
    """A triangulation of the plane. Make it outside the model function, and pass it in the data.

    Args:
        vertices: A row of two coordinates for each, in the same unit of distance, such as kilometres.
        triangles: A row of three vertices for each, counted from 0; by default the Delaunay triangulation.
    """

    vertices: np.ndarray
    triangles: np.ndarray
    precision: SparsePrecision

    def __init__(self, vertices: Table, triangles: Table | None = None) -> None:
        self.vertices = _coordinates("Mesh", vertices)
        self.triangles = _triangles(self.vertices, triangles)
        self.precision = SparsePrecision(*_finite_elements(self.vertices, self.triangles))

    def projection(self, points: Table) -> scipy.sparse.csr_array:
        """The matrix A for which `A @ field` interpolates a field at `points`. Pass it in the data."""
        from scipy.spatial import KDTree

        places, corners = _coordinates("projection", points), self.vertices[self.triangles]
        nearby = KDTree(corners.mean(1)).query(places, range(1, min(NEAREST, len(corners)) + 1))[1]
        best = _barycentric(corners[nearby], places[:, None]).min(-1).argmax(1)
        holding = nearby[np.arange(len(places)), best]
        for i in np.flatnonzero(_barycentric(corners[holding], places).min(-1) < -ON_AN_EDGE):
            least = _barycentric(corners, places[i]).min(-1)
            if least.max() < -ON_AN_EDGE:
                raise InputError(
                    f"Point {i}, at {places[i].tolist()}, is outside the mesh. Give both in the same units, "
                    "and make the mesh reach about one range beyond the points."
                )
            holding[i] = least.argmax()
        weights = _barycentric(corners[holding], places)
        entries = np.repeat(np.arange(len(places)), 3), self.triangles[holding].ravel()
        return scipy.sparse.csr_array((weights.ravel(), entries), (len(places), len(self.vertices)))


class Matern(GaussianField):
    """A field on the vertices of a `mesh`, with mean zero, smoothness 1 and SD `sigma`.

    Its correlation falls to 0.14 at the distance `range`. Within one range of the mesh's edge its SD is
    greater.
    """

    def __init__(self, mesh: Mesh, range: ArrayLike, sigma: ArrayLike) -> None:
        if not isinstance(mesh, Mesh) or jnp.shape(range) or jnp.shape(sigma):
            raise InputError(
                "Matern needs an lj.Mesh, and one number each for range and sigma. For an SD by year or by "
                "vertex, write lj.Separable(..., sigma=)."
            )
        kappa_squared = 8 / jnp.square(range)
        weights = jnp.array([kappa_squared, 2.0, 1 / kappa_squared]) / (4 * np.pi * jnp.square(sigma))
        super().__init__(mesh.precision, weights)


def _coordinates(verb: str, given: Table) -> np.ndarray:
    try:
        table = np.array(given, float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != 2 or not len(table) or not np.isfinite(table).all():
        raise InputError(f"{verb} needs a row of two finite coordinates for each point, outside the model.")
    return table


def _triangles(vertices: np.ndarray, given: Table | None) -> np.ndarray:
    from scipy.spatial import Delaunay, QhullError

    try:
        triangles = np.array(Delaunay(vertices - vertices.mean(0)).simplices if given is None else given)
    except QhullError:
        raise InputError("Mesh needs at least three vertices that are not in a line.") from None
    if triangles.ndim != 2 or triangles.shape[1] != 3 or not np.isin(triangles, range(len(vertices))).all():
        raise InputError(
            f"Mesh needs three vertices for each triangle, numbered from 0 to {len(vertices) - 1}. Subtract "
            "1 from a table that comes from R."
        )
    triangles = triangles.astype(int)
    corners = vertices[triangles]
    is_flat = _areas(corners) <= 1e-10 * np.sum(np.ptp(corners, axis=1) ** 2, 1)
    if given is not None and is_flat.any():
        raise InputError(f"Triangle {is_flat.argmax()} of the mesh has no area. Remove it.")
    triangles = triangles[~is_flat]  # Delaunay may lay some along a straight edge.
    if len(unused := np.setdiff1d(np.arange(len(vertices)), triangles)):
        raise InputError(f"Vertex {unused[0]} is in no triangle, or repeats another vertex. Remove it.")
    return triangles


def _finite_elements(vertices: np.ndarray, triangles: np.ndarray) -> list[scipy.sparse.sparray]:
    """The lumped mass matrix C, the stiffness matrix G, and G C^-1 G."""
    corners = vertices[triangles]
    areas, opposite = _areas(corners), np.roll(corners, 1, 1) - np.roll(corners, 2, 1)
    mass = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3))
    by_triangle = np.einsum("tix,tjx,t->tij", opposite, opposite, 1 / (4 * areas))
    rows, columns = np.broadcast_arrays(triangles[:, :, None], triangles[:, None, :])
    stiffness = scipy.sparse.csr_array((by_triangle.ravel(), (rows.ravel(), columns.ravel())))
    return [scipy.sparse.diags_array(mass), stiffness, stiffness / mass @ stiffness]


def _cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def _areas(corners: np.ndarray) -> np.ndarray:
    return abs(_cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])) / 2


def _barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The weight of each corner. One is negative if the point is outside the triangle."""
    spokes = corners - points[..., None, :]
    facing = _cross(np.roll(spokes, -1, -2), np.roll(spokes, -2, -2))
    return facing / facing.sum(-1, keepdims=True)
