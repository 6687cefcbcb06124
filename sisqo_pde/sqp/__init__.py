"""SISQO on PETSc vectors and matrices. Knows no mesh, file or terminal."""
