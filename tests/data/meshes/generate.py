"""Write the test meshes with Gmsh itself: `pip install gmsh`, then run this file."""

from pathlib import Path

import gmsh

HERE = Path(__file__).parent


def save(name, version=4.1, binary=False, **options):
    settings = {"MshFileVersion": version, "Binary": binary, "SaveAll": 0, "SaveParametric": 0}
    for option, value in (settings | options).items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(str(HERE / f"{name}.msh"))


def halves(dim, tensor=False, order=1):
    """[0, 2] x [0, 1] (x [0, 1]) in two halves, with overlapping groups and an unused node."""
    gmsh.clear()
    model, shapes = gmsh.model, gmsh.model.occ
    shapes.addPoint(0.5, 3, 0)
    for x in (0, 1):
        shapes.addRectangle(x, 0, 0, 1, 1) if dim == 2 else shapes.addBox(x, 0, 0, 1, 1, 1)
    shapes.removeAllDuplicates()
    shapes.synchronize()
    for _, curve in model.getEntities(1):
        model.mesh.setTransfiniteCurve(curve, 4 if dim == 2 else 3, coef=1.3 if dim == 2 else 1)
    for _, surface in model.getEntities(2):
        model.mesh.setTransfiniteSurface(surface)
        if tensor:
            model.mesh.setRecombine(2, surface)
    for _, volume in model.getEntities(3):
        model.mesh.setTransfiniteVolume(volume)

    def group(dimension, number, name, x=(0, 2), y=(0, 1), z=(0, 1)):
        box = [low - 0.01 for low, _ in (x, y, z)] + [high + 0.01 for _, high in (x, y, z)]
        entities = [tag for _, tag in model.getEntitiesInBoundingBox(*box, dimension)]
        model.addPhysicalGroup(dimension, entities, number, name)

    group(dim, 1, "left", x=(0, 1))
    group(dim, 2, "right", x=(1, 2))
    group(dim, 3, "")
    group(dim - 1, 1, "left", x=(0, 0))
    group(dim - 1, 5, "floor", y=(0, 0))
    group(dim - 1, 6, "warm floor", x=(1, 2), y=(0, 0))
    group(dim - 1, 7, "interface", x=(1, 1))
    group(0, 8, "corner", x=(2, 2), y=(1, 1), z=(0, 0))
    group(0, 9, "outside", y=(3, 3))
    model.mesh.generate(dim)
    model.mesh.setOrder(order)


def disk():
    """The unit disk in curved cells, without any group."""
    gmsh.clear()
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 0.6)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)


gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
halves(2)
save("triangle-41-text")
save("triangle-41-binary", binary=True)
save("triangle-22-text", 2.2)
save("triangle-22-binary", 2.2, binary=True)
save("triangle-41-all", SaveAll=1, SaveParametric=1)
halves(2, tensor=True)
save("quadrilateral-22-text", 2.2)
halves(3)
save("tetrahedron-41-text")
halves(3, tensor=True)
save("hexahedron-22-binary", 2.2, binary=True)
halves(3, tensor=True, order=2)
save("hexahedron-41-order2")
disk()
save("disk")
gmsh.finalize()
