"""What a table holds: its header, its cells, and what each column is for."""
