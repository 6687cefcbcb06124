"""A long series is the file that DOLFINx would write."""

import xml.etree.ElementTree as ET

import h5py
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io import XDMFFile

import sisqo_pde as sp
from sisqo_pde.io.views.xdmf_series import XdmfSeries


@pytest.mark.parallel
def test_chunks_leave_no_trace(shared_tmp):
    mesh = sp.unit_mesh(3)
    field = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="heat")
    ours, theirs = (shared_tmp / name / "field.xdmf" for name in ("ours", "theirs"))
    for path in ours, theirs:
        path.parent.mkdir(exist_ok=True)
    files = XdmfSeries(mesh, ours), XDMFFile(mesh.comm, theirs, "w")
    files[1].write_mesh(mesh)
    for file in files:
        for step in range(205):
            field.x.array[:] = step
            file.write_function(field, step / 7)
        file.close()
    mesh.comm.barrier()
    first, second = (ET.canonicalize(from_file=path, strip_text=True) for path in (ours, theirs))
    assert first == second
    with h5py.File(ours.with_suffix(".h5"), locking=False) as data:
        places = [a[0].text.partition(":")[2] for a in ET.parse(ours).iter("Attribute")]
        assert [np.mean(data[place]) for place in places] == list(range(205))
