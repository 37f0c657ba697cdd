"""What every layer stands on: errors, MPI, the compiler cache and PETSc's options."""
