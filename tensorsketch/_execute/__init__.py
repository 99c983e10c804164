"""Feed a field's pieces to a tally: here, on Dask or over MPI. It knows no algorithm."""
