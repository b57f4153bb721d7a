"""Numbers and tables as text, the same in a terminal, a notebook and the report."""
