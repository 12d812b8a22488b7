"""Tariffs as people type them, in a workbook or a table."""
