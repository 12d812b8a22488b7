"""Tables in files: read as people save them, and written safely."""
