"""Read and write files on any fsspec store, with retries, atomic writes and a lock."""
