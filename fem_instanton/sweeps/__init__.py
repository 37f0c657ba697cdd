"""Forward, tangent and adjoint sweeps of a time scheme, as PETSc solves."""
