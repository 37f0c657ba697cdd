"""Freidlin-Wentzell instantons."""

from mpi4py import MPI
