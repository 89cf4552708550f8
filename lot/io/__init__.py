"""File formats, column matching, the saved archive and export."""
