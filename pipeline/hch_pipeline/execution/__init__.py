"""Where tasks run: a Dask cluster, local or the user's."""
