"""Keep the finished stages of a run, so that a job that was killed can resume."""
