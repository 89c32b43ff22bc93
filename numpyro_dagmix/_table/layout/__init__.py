"""Finding the table in rows of cells, as text files and worksheets hold them."""
