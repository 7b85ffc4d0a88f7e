"""What users depend on, declared once: the options, and the columns and fields of a result."""
