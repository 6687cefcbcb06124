"""The panels of a result with a Density: its material, and its outline on the other fields."""

import numpy as np

from sisqo_pde.io.views import samples
from sisqo_pde.io.views.contours import Contours
from sisqo_pde.io.views.designs import LEVEL
from sisqo_pde.statement.densities.density import Density

_MOST_TRIANGLES = 60_000


def as_projected(values: np.ndarray, density: Density) -> np.ndarray:
    sharpness = float(density.sharpness.value)
    return np.asarray(0.5 + np.tanh(sharpness * (values - LEVEL)) / (2 * np.tanh(sharpness / 2)))


def surface(density: Density) -> samples.Facets:
    """On rank 0. Of too many triangles, an even selection."""
    comm, triangles = density.function_space.mesh.comm, Contours(density, LEVEL).boundary()
    stride = max(1, -(-comm.allreduce(len(triangles)) // _MOST_TRIANGLES))
    corners = np.concatenate(comm.gather(triangles[::stride]) or [triangles[:0]])
    return samples.Facets(corners, np.ones(len(corners)), complete=stride == 1)


def outline_material(panels: list[samples.Panel]) -> None:
    """Each other picture gets the outline of the material."""
    pictures = [(p, p.data) for p in panels if isinstance(p.data, np.ndarray) and p.times is None]
    first = next((data for panel, data in pictures if panel.material), np.zeros(0))
    for panel, data in pictures:
        if not panel.material and data.ndim == 2 and data.shape == first.shape:
            panel.within = first
