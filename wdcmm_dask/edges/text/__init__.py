"""Read edge lists in text: CSV, TSV, columns separated by spaces, and Matrix Market."""
