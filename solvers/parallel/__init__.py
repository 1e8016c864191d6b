"""Threads and MPI."""
