"""`jaxmatch benchmark`: a fixed workload, how it is measured, and the files that hold a run."""
