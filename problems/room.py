"""Underfloor heating that keeps a room near set-points which vary through the day.

The state is the air temperature in degrees Celsius, averaged over the room's height. Heat mixes,
drifts with a circling draught, and leaves through windows and walls; the door is at the hallway's
temperature. The control is the power of four heating panels in W/m², between 0 and `max_power`.
One setting has to serve every column of set-points in the sensor file, so the objective is half
the sum of squared misses, averaged over the columns, plus a small cost of power.
The room and all its data are synthetic.
"""

from pathlib import Path

import numpy as np
from dolfinx import fem
from ufl import TestFunction, as_vector, dot, grad

import sisqo_pde as sp

DATA = Path(__file__).parent / "data"
MIXING = 40.0  # W/K: turbulent diffusivity times the air's heat capacity per floor area
CAPACITY = 3000.0  # J/(m² K), for a height of 2.5 m
WINDOW_LOSS, WALL_LOSS = 4.0, 0.7  # W/K per metre of outline
HALLWAY = 19.0


def problem(
    outside: float = 0.0,
    draught: float = 0.02,
    max_power: float = 120.0,
    regularization: float = 1e-5,
    mesh: Path | None = None,
    set_points: Path | None = None,
) -> sp.ControlProblem:
    """`draught` is about the top air speed in m/s. `mesh` and `set_points` replace the files."""
    if not 0 < regularization < np.inf:
        raise sp.InputError(f"regularization must be a number above 0, not {regularization}.")
    room = sp.read_mesh(mesh or DATA / "room.msh")
    table = sp.read_sensors(set_points or DATA / "room_sensors.csv")

    space = fem.functionspace(room.mesh, ("Lagrange", 1))
    temperature, v = fem.Function(space, name="temperature in °C"), TestFunction(space)
    power = sp.control_on(room.dx("heaters"), degree=0)
    power.name = "heating in W/m²"

    # The curl of a stream function that vanishes at the walls neither makes nor loses air.
    stream = fem.Function(space)
    stream.interpolate(
        lambda x: (
            1.3 * draught * np.maximum(1 - ((x[0] - 2.3) ** 2 + (x[1] - 2.5) ** 2) / 4, 0) ** 2
        )
    )
    velocity = as_vector([stream.dx(1), -stream.dx(0)])
    cost = fem.Constant(room.mesh, float(regularization))
    excess = temperature - fem.Constant(room.mesh, float(outside))

    sensors = sp.Sensors(room.mesh, table.positions, names=table.names)
    return sp.ControlProblem(
        state=temperature,
        control=power,
        residual=MIXING * dot(grad(temperature), grad(v)) * room.dx()
        + CAPACITY * dot(velocity, grad(temperature)) * v * room.dx()
        + WINDOW_LOSS * excess * v * room.ds("windows")
        + WALL_LOSS * excess * v * room.ds("walls")
        - power * v * room.dx("heaters"),
        objective=0.5 * (sensors(temperature) - sensors.reading) ** 2 * sensors.dx
        + 0.5 * cost * power**2 * room.dx("heaters"),
        bcs=[room.dirichlet(space, HALLWAY, "door")],
        samples=sp.FiniteSum({sensors: table.readings}),
        lower=0.0,
        upper=max_power,
    )
