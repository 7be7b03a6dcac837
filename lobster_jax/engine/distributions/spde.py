"""Matern fields on a triangulation, by the SPDE method of Lindgren, Rue and Lindstrom (2011)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as Table

from ...core.arrays import Array
from ...core.errors import InputError
from .gaussian import UpperTriangle
from .sparse_precision import GaussianField, SparsePrecision

NEAREST = 12  # The triangles with the nearest centres are searched for a point first, and then the rest.
ON_AN_EDGE = 1e-9
WIDEST_TRIANGLE = 1 / 3  # In ranges.
LEAST_MARGIN = 1 / 2  # In ranges. With this margin, the edge raises the field's SD at the data by 7%.
_MARK = "Matern weights and mesh, with vertices: "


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
    greater. A fit warns if the mesh is too coarse or too small for the range that it finds.
    """

    pytree_data_fields = ("vertices", "triangles")  # type: ignore[assignment]

    def __init__(self, mesh: Mesh, range: ArrayLike, sigma: ArrayLike) -> None:
        if not isinstance(mesh, Mesh) or jnp.shape(range) or jnp.shape(sigma):
            raise InputError(
                "Matern needs an lj.Mesh, and one number each for range and sigma. For an SD by year or by "
                "vertex, write lj.Separable(..., sigma=)."
            )
        kappa_squared = 8 / jnp.square(range)
        weights = jnp.array([kappa_squared, 2.0, 1 / kappa_squared]) / (4 * np.pi * jnp.square(sigma))
        self.vertices, self.triangles = mesh.vertices, mesh.triangles
        super().__init__(mesh.precision, self._marked(weights))

    def entries(self) -> UpperTriangle:
        """The weights are marked again here, since a prior is made before the model is traced."""
        rows, columns = self.precision.places
        return UpperTriangle(rows, columns, self._marked(self.weights) @ self.precision.entries)

    def _marked(self, weights: Array) -> Array:
        """The same weights, named in the trace along with the mesh, so that a fit can find and check both."""
        packed = jnp.concatenate([weights, jnp.ravel(self.vertices), jnp.ravel(self.triangles).astype(float)])
        return checkpoint_name(packed, f"{_MARK}{len(self.vertices)}")[: len(weights)]


def is_mark(equation: core.JaxprEqn) -> bool:
    """Whether this operation of a traced model gives a Matern field's weights and mesh."""
    return equation.primitive.name == "name" and equation.params["name"].startswith(_MARK)


class MarkedField(NamedTuple):
    """A Matern field as it is found in a traced model. Under `vmap` it has several rows of weights."""

    weights: Array
    vertices: Array
    triangles: Array

    @classmethod
    def unpack(cls, mark: core.JaxprEqn, packed: Array) -> "MarkedField":
        count = int(mark.params["name"].removeprefix(_MARK))
        weights, vertices, triangles = jnp.split(packed.reshape(-1, packed.shape[-1]), [3, 3 + 2 * count], 1)
        return cls(weights, vertices[0].reshape(-1, 2), triangles[0].reshape(-1, 3).astype(int))

    def ranges(self) -> np.ndarray:
        return np.sqrt(16 * self.weights[:, 2] / self.weights[:, 1])


def mesh_faults(vertices: Array, triangles: Array, fitted_range: float, is_used: np.ndarray) -> list[str]:
    """How a mesh breaks the manual's rules. `is_used` marks the vertices that the data reach, if known.

    Triangles away from the data may be of any size. A triangle's width is its middle side, which on a square
    grid is the spacing.
    """
    vertices, triangles, faults = np.asarray(vertices), np.asarray(triangles), []
    corners_used = is_used[triangles].sum(1)
    corners = vertices[triangles[corners_used == corners_used.max()]]
    widths = np.median(np.linalg.norm(corners - np.roll(corners, 1, 1), axis=-1), axis=1)
    limit = WIDEST_TRIANGLE * fitted_range
    if widths.max() > limit:
        faults.append(
            f"The mesh is too coarse for the Matern field's range of {fitted_range:.3g}: "
            f"{np.sum(widths > limit)} of the {len(widths)} triangles at the data are wider than a third of "
            f"that, and the widest is {widths.max():.3g}. The field cannot follow the data, so its range, "
            f"its SD and the noise may be biased. Put the vertices under {limit:.3g} apart there, and fit "
            "again."
        )
    if not is_used.any():
        faults.append(
            "The mesh's margin could not be checked, since no parameter with an axis of vertices reaches the "
            f"data. See that the mesh reaches about one range, {fitted_range:.3g}, beyond them."
        )
        return faults
    # The data may lie up to one triangle further in than the vertices that they reach.
    margin = _margin(vertices, triangles, vertices[is_used])
    if margin < LEAST_MARGIN * fitted_range and margin + widths.max() < fitted_range:
        faults.append(
            f"The mesh is too small for the Matern field's range of {fitted_range:.3g}: its edge is "
            f"{margin:.3g} from the triangles that hold data. The field's SD grows near the edge, so its "
            f"range and SD may be biased. Extend the mesh about {fitted_range:.3g} beyond the data, where "
            "its triangles may be larger, and fit again."
        )
    return faults


def _margin(vertices: np.ndarray, triangles: np.ndarray, points: np.ndarray) -> float:
    """The least distance from the points to the mesh's edge: the sides that only one triangle has."""
    sides = np.sort(np.stack([triangles, np.roll(triangles, 1, 1)], -1).reshape(-1, 2), axis=1)
    sides, counts = np.unique(sides, axis=0, return_counts=True)
    least = np.inf
    for start, end in vertices[sides[counts == 1]]:
        along = np.clip((points - start) @ (end - start) / np.sum((end - start) ** 2), 0, 1)
        least = min(least, np.linalg.norm(points - start - along[:, None] * (end - start), axis=1).min())
    return float(least)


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
