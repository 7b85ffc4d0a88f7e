"""Edge lists in text: CSV, TSV, columns apart by spaces, and Matrix Market."""
