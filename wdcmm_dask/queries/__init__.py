"""Questions to a finished result: assign, explain, expand, history, export and report."""
