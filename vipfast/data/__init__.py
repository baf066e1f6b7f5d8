"""From files to `Readings`: tables, the clock, graphs and splits."""
