"""Turn an array into a finite element function: a target, a coefficient or a start."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RegularGridInterpolator
from scipy.spatial import QhullError

from sisqo_pde.errors import InputError
from sisqo_pde.process.parallel import together
from sisqo_pde.statement.elements import in_input_order
from sisqo_pde.statement.values import Conversion

type Lookup = Callable[[np.ndarray], np.ndarray]


def field_from_array(
    space: fem.FunctionSpace,
    values: ArrayLike,
    *,
    grid: Sequence[ArrayLike] | None = None,
    image: Sequence[float] | None = None,
    points: ArrayLike | None = None,
    method: str = "linear",
) -> fem.Function:
    """Make a Function from an array. Every rank passes the whole array. Collective.

    Args:
        space: The Function's space.
        values: By default `values[i]` belongs to node i of the input mesh, or to cell i if the
            space is piecewise constant. A vector field has its components on a last axis.
        grid: `(xs, ys)` or `(xs, ys, zs)`. Then `values[i, j]` is the value at `(xs[i], ys[j])`.
        image: `(left, right, bottom, top)`. Then `values` are pixels that fill that rectangle,
            with the first row at the top.
        points: Then `values[i]` is the value at `points[i]`. Outside their hull the nearest counts.
        method: "linear" or "nearest".

    Returns:
        The new Function.

    Raises:
        InputError: The values do not fit or are not finite, or a grid does not cover the mesh.
    """
    mesh, shape = space.mesh, tuple(space.value_shape)
    dim = mesh.geometry.dim
    lookup = None
    with together(mesh.comm):
        data = _finite(values, "values")
        if method not in ("linear", "nearest"):
            raise InputError(f"method must be 'linear' or 'nearest', not {method!r}.")
        if sum(option is not None for option in (grid, image, points)) > 1:
            raise InputError("Give only one of grid, image and points.")
        nodes = mesh.geometry.x[:, :dim]
        if grid is not None:
            lookup = _on_grid(data, shape, grid, method, nodes)
        elif image is not None:
            lookup = _on_image(data, shape, image, method, nodes)
        elif points is not None:
            lookup = _at_points(data, shape, _finite(points, "points"), method, dim)
    function = fem.Function(space)
    if lookup is None:
        with together(mesh.comm):
            function.x.array[:] = in_input_order(space, data, "values")
        return function

    # A shared node's coordinates differ by rounding between cells, and so between partitions.
    # Snapping them makes every rank break a tie between two nearest values the same way.
    reach = mesh.comm.allreduce(float(abs(nodes).max(initial=0)), op=MPI.MAX)
    quantum = 2.0 ** (np.frexp(reach)[1] - 44) if method == "nearest" else 0

    def evaluate(x: np.ndarray) -> np.ndarray:
        where = np.round(x[:dim].T / quantum) * quantum if quantum else x[:dim].T
        return lookup(where).reshape(len(where), int(np.prod(shape))).T

    function.x.array[:] = Conversion(function)(evaluate, "values")
    function.x.scatter_forward()
    return function


def _finite(values: ArrayLike, name: str) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        data = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    bad = np.argwhere(~np.isfinite(np.atleast_1d(data)))
    if len(bad):
        raise InputError(
            f"{name}{bad[0].tolist()} is NaN, infinite or masked ({len(bad)} such entries in all)."
        )
    return data


def _require_shape(data: np.ndarray, expected: tuple[int, ...], because: str) -> None:
    if data.shape != expected:
        raise InputError(f"values has shape {data.shape}, but needs {expected}: {because}.")


def _require_cover(nodes: np.ndarray, low: np.ndarray, high: np.ndarray, name: str) -> None:
    slack = 1e-6 * (high - low)
    outside = nodes[((nodes < low - slack) | (nodes > high + slack)).any(axis=1)]
    if len(outside):
        raise InputError(
            f"The {name} spans {low.tolist()} to {high.tolist()} and does not cover the mesh, "
            f"which has a node at {outside[0].tolist()}. Are both in the same units?"
        )


def _regular(axes: Sequence[np.ndarray], data: np.ndarray, method: str) -> Lookup:
    interpolator = RegularGridInterpolator(axes, data, method=method)
    low, high = [axis.min() for axis in axes], [axis.max() for axis in axes]
    return lambda x: interpolator(np.clip(x, low, high))


def _on_grid(
    data: np.ndarray,
    shape: tuple[int, ...],
    grid: Sequence[ArrayLike],
    method: str,
    nodes: np.ndarray,
) -> Lookup:
    dim = nodes.shape[1]
    axes = [_finite(axis, "grid") for axis in grid] if np.iterable(grid) else []
    if len(axes) != dim or any(axis.ndim != 1 or len(axis) < 2 for axis in axes):
        raise InputError(f"grid must be {dim} lists of at least two coordinates, one per axis.")
    if not all((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() for axis in axes):
        raise InputError("The coordinates of each grid axis must be strictly rising or falling.")
    _require_shape(data, (*map(len, axes), *shape), "its first index runs along x")
    low, high = np.array([[axis.min(), axis.max()] for axis in axes]).T
    _require_cover(nodes, low, high, "grid")
    return _regular(axes, data, method)


def _on_image(
    data: np.ndarray, shape: tuple[int, ...], image: Sequence[float], method: str, nodes: np.ndarray
) -> Lookup:
    box = _finite(image, "image")
    if nodes.shape[1] != 2:
        raise InputError("image is for a 2D mesh. Use grid for this one.")
    if box.shape != (4,) or not (box[0] < box[1] and box[2] < box[3]):
        raise InputError(f"image must be (left, right, bottom, top), not {image!r}.")
    if data.ndim < 2 or data.shape[2:] != shape or data.size == 0:
        expected = ", ".join(["rows", "columns", *map(str, shape)])
        raise InputError(f"values has shape {data.shape}, but an image needs ({expected}).")
    _require_cover(nodes, box[::2], box[1::2], "image")
    pixels = np.swapaxes(data[::-1], 0, 1)
    centres = [
        low + (high - low) * (np.arange(count) + 0.5) / count
        for (low, high), count in zip(box.reshape(2, 2), pixels.shape[:2], strict=True)
    ]
    return _regular(centres, pixels, method)


def _at_points(
    data: np.ndarray, shape: tuple[int, ...], points: np.ndarray, method: str, dim: int
) -> Lookup:
    if points.ndim != 2 or points.shape[1] != dim or not len(points):
        raise InputError(f"points has shape {points.shape}, but needs (n, {dim}) with n > 0.")
    _require_shape(data, (len(points), *shape), "a value per point")
    _, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    clashes = np.argwhere(data != data[first][same.ravel()])
    if len(clashes):
        raise InputError(f"The point {points[clashes[0, 0]].tolist()} has two different values.")
    nearest = NearestNDInterpolator(points, data)
    if method == "nearest":
        return nearest
    try:
        linear = LinearNDInterpolator(points, data)
    except (QhullError, ValueError):
        raise InputError(
            "The points are too few, or lie on one line or plane, so they cannot be interpolated "
            "linearly. Use method='nearest'."
        ) from None

    def lookup(x: np.ndarray) -> np.ndarray:
        inside = linear(x)
        return np.where(np.isnan(inside), nearest(x), inside)

    return lookup
