"""Write the periodic test meshes with Gmsh itself: `pip install gmsh`, then run this file."""

from itertools import product
from pathlib import Path

import gmsh

gmsh.initialize()
shapes = gmsh.model.geo
centre, a, b, c, d = (
    shapes.addPoint(x, y, 0, 0.4) for x, y in [(0, 0), (1, 0), (2, 0), (0, 2), (0, 1)]
)
floor, wall = shapes.addLine(a, b), shapes.addLine(d, c)
outer, inner = shapes.addCircleArc(b, centre, c), shapes.addCircleArc(d, centre, a)
sector = shapes.addPlaneSurface([shapes.addCurveLoop([floor, outer, -wall, inner])])
shapes.synchronize()
gmsh.model.addPhysicalGroup(2, [sector])
gmsh.model.addPhysicalGroup(1, [floor, wall])  # version 2 saves the links of groups only
quarter_turn = [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]
gmsh.model.mesh.setPeriodic(1, [wall], [floor], quarter_turn)
gmsh.model.mesh.generate(2)
for version, binary in product((4.1, 2.2), (0, 1)):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(Path(__file__).parent / f"sector-{version}-{binary}.msh"))
