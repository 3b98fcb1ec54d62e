"""The bridge to mpi-sppy: our problems as its scenario creators, and its models as ours."""
